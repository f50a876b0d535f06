//! Starts the program, under QEMU if it needs that, or says why it cannot run.

use std::collections::BTreeMap;
use std::ffi::{CString, OsStr, OsString};
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use keelfs_base::{Errno, Error, Result, printable};
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::unistd::{Pid, execve};

use super::elf::{self, Elf, Processor};
use super::emulation::{Emulator, Table, host_shows_entries};
use super::ids::OwnUsers;
use super::messages::Plan;
use super::resolve::resolve;

/// Root's programs, which a user's `PATH` lacks and dpkg insists on.
const ROOT_PATH: [&str; 6] =
    ["/usr/local/sbin", "/usr/local/bin", "/usr/sbin", "/usr/bin", "/sbin", "/bin"];
/// The C library's.
const DEFAULT_PATH: &str = "/bin:/usr/bin";
/// It runs a script that has no `#!`.
const SHELL: &str = "/bin/sh";
/// What Linux reads of a file to tell its format, and how many scripts it passes on the way.
const HEAD_BYTES: u64 = 256;
const SCRIPTS_MAX: usize = 5;

pub(super) struct Started {
    pub program: Pid,
    _table: Option<Table>,
}

/// `ENOENT` means that there is no such program.
pub(super) fn start(plan: &Plan, users: Option<OwnUsers>) -> Result<Started> {
    let launch = Launch::new(plan);
    let needs = Needs::of(plan, &launch.candidates);
    let foreign = needs.processor.filter(|it| !it.is_the_host_s());
    let emulator = foreign.filter(|_| plan.changes_root).and_then(|it| Emulator::find(it.known()?));
    // QEMU would start, and then fail with a status of its own.
    if emulator.is_some() && !launch.environment.contains_key(OsStr::new("QEMU_LD_PREFIX")) {
        needs.require_files()?;
    }
    let mut table = None;
    // A program for the host's processor may start others that are not.
    if let Some(users) = users.filter(|_| plan.changes_root && foreign.is_none())
        && !host_shows_entries()
        && let spares @ [_, ..] = &Emulator::all()[..]
    {
        table = Table::new(users, &plan.folder).ok();
        table.iter_mut().for_each(|table| table.add_spares(spares));
    }
    let mut spawned = launch.spawn(plan);
    // So the host has no entry for it, or one that looks for its emulator in the image.
    let has_no_handler = |spawned: &Result<Pid>| {
        spawned.as_ref().is_err_and(|it| matches!(it.errno(), Errno::ENOEXEC | Errno::ENOENT))
    };
    if let Some((processor, emulator)) = foreign.zip(emulator).filter(|_| has_no_handler(&spawned))
    {
        let registered = register(plan, users, &emulator);
        table = Some(registered.map_err(|error| needs.refusal(processor, error))?);
        spawned = launch.spawn(plan);
    } else if let Some(processor) = foreign.filter(|_| has_no_handler(&spawned)) {
        if spawned.as_ref().is_err_and(|it| it.errno() == Errno::ENOENT) {
            needs.require_files()?;
        }
        return Err(needs.refusal(processor, advice(plan, processor)));
    }
    if has_no_handler(&spawned) {
        needs.require_files()?;
    }
    Ok(Started { program: spawned?, _table: table })
}

fn register(plan: &Plan, users: Option<OwnUsers>, emulator: &Emulator) -> Result<Table> {
    let mut table =
        Table::new(users.map_or_else(OwnUsers::enter_with_same_ids, Ok)?, &plan.folder)?;
    table.add(emulator)?;
    table.add_spares(&Emulator::all());
    Ok(table)
}

fn advice(plan: &Plan, processor: Processor) -> String {
    match processor.known() {
        None => "keelfs knows no emulator for that".into(),
        Some(_) if !plan.changes_root => "only --chroot runs those".into(),
        Some(known) => {
            format!("that needs qemu-{}-static on PATH (Debian: qemu-user-static)", known.qemu_name)
        }
    }
}

/// What the program's file asks of the system, as far as it can be read.
#[derive(Default)]
struct Needs {
    /// The last one, if the program is a script.
    interpreter: Option<PathBuf>,
    processor: Option<Processor>,
    /// What is missing, by its role and its name.
    missing: Option<(&'static str, PathBuf)>,
}

impl Needs {
    fn of(plan: &Plan, candidates: &[PathBuf]) -> Self {
        let on_host = |path: &Path| match plan.changes_root {
            true => resolve(&plan.folder, path).ok().filter(|it| it.exists()),
            false => Some(plan.folder.join(path)).filter(|it| it.exists()),
        };
        let is_program = |path: &PathBuf| {
            path.metadata().is_ok_and(|it| it.is_file() && it.permissions().mode() & 0o111 != 0)
        };
        let mut needs = Self::default();
        let mut next = candidates.iter().filter_map(|it| on_host(it)).find(is_program);
        for _ in 0..=SCRIPTS_MAX {
            let Some(file) = next.filter(is_program).and_then(|it| File::open(it).ok()) else {
                break;
            };
            let interpreter = match Format::of(&file) {
                Format::Script(interpreter) => interpreter,
                Format::Text => SHELL.into(),
                Format::Binary => {
                    let elf = Elf::read(&file);
                    needs.processor = elf.as_ref().map(|it| it.processor);
                    let loader = elf.and_then(|it| it.loader).filter(|it| on_host(it).is_none());
                    needs.missing = loader.map(|it| ("loader", it));
                    break;
                }
            };
            next = on_host(&interpreter);
            needs.missing = next.is_none().then(|| ("interpreter", interpreter.clone()));
            needs.interpreter = Some(interpreter);
        }
        needs
    }

    fn require_files(&self) -> Result<()> {
        let Some((role, name)) = &self.missing else { return Ok(()) };
        let (owner, name) = (self.interpreter.as_ref().filter(|it| *it != name), printable(name));
        let cause = match owner {
            Some(owner) => format!("the {role} of {}, {name}, is missing", printable(owner)),
            None => format!("its {role} {name} is missing"),
        };
        Err(Error::new(Errno::ENOEXEC, cause))
    }

    fn refusal(&self, processor: Processor, why: impl std::fmt::Display) -> Error {
        let subject = self.interpreter.as_ref();
        let subject =
            subject.map_or("it".into(), |it| format!("its interpreter {}", printable(it)));
        Error::new(Errno::ENOEXEC, format_args!("{subject} is a program for {processor}; {why}"))
    }
}

enum Format {
    Script(PathBuf),
    /// A script that names no interpreter.
    Text,
    Binary,
}

impl Format {
    /// As shells tell them apart.
    fn of(file: &File) -> Self {
        let mut head = Vec::new();
        let _ = file.take(HEAD_BYTES).read_to_end(&mut head);
        let line = head.split(|&byte| byte == b'\n').next().unwrap_or_default();
        let words = line.strip_prefix(b"#!").unwrap_or_default().split(|it| b" \t\0".contains(it));
        match words.into_iter().find(|word| !word.is_empty()) {
            Some(interpreter) => Self::Script(OsStr::from_bytes(interpreter).into()),
            None if line.starts_with(elf::MAGIC) || line.contains(&0) => Self::Binary,
            None => Self::Text,
        }
    }
}

struct Launch {
    /// Where the program may be, as it sees paths itself.
    candidates: Vec<PathBuf>,
    environment: BTreeMap<OsString, OsString>,
}

impl Launch {
    fn new(plan: &Plan) -> Self {
        let (environment, name) = (environment(plan), locate(plan));
        let path = environment.get(OsStr::new("PATH")).map_or(DEFAULT_PATH.as_ref(), |it| &**it);
        let candidates = match name.as_os_str().as_bytes() {
            bytes if bytes.is_empty() || bytes.contains(&b'/') => vec![name],
            _ => std::env::split_paths(path).map(|folder| folder.join(&name)).collect(),
        };
        Self { candidates, environment }
    }

    #[allow(unsafe_code)]
    fn spawn(&self, plan: &Plan) -> Result<Pid> {
        let setting = |(name, value): (&OsString, &OsString)| {
            c_string(&[&**name, value].join(OsStr::new("=")))
        };
        let environment = self.environment.iter().map(setting).collect::<Result<Vec<_>>>()?;
        let words = plan.command.iter().map(|it| c_string(it)).collect::<Result<Vec<_>>>()?;
        let (changes_root, candidates) = (plan.changes_root, self.candidates.clone());
        let enter = move || {
            if changes_root {
                nix::unistd::chroot(".")?;
            }
            // SAFETY: the default action runs no code of ours.
            unsafe { signal(Signal::SIGXFSZ, SigHandler::SigDfl) }?;
            SigSet::empty().thread_set_mask()?;
            Err(execute(&candidates, &words, &environment).into())
        };
        let mut command = Command::new(&plan.command[0]);
        // SAFETY: the process has one thread, so its child may do anything.
        let child = unsafe { command.current_dir(&plan.folder).pre_exec(enter) }.spawn()?;
        Ok(Pid::from_raw(child.id() as i32))
    }
}

fn c_string(text: &OsStr) -> Result<CString> {
    CString::new(text.as_bytes()).map_err(Error::invalid)
}

/// execvp(3), except that it gives the shell only text. It would pass it another processor's ELF file.
fn execute(candidates: &[PathBuf], words: &[CString], environment: &[CString]) -> Errno {
    let run = |path: &Path, words: &[CString]| match c_string(path.as_os_str()) {
        Ok(path) => execve(&path, words, environment).map_or_else(|errno| errno, |it| match it {}),
        Err(error) => error.errno(),
    };
    let is_text = |path| File::open(path).is_ok_and(|it| matches!(Format::of(&it), Format::Text));
    let (mut last, mut was_denied) = (Errno::ENOENT, false);
    for path in candidates {
        last = run(path, words);
        match last {
            Errno::ENOEXEC if is_text(path) => {
                let first = [SHELL.as_ref(), path.as_os_str()].into_iter().flat_map(c_string);
                return run(SHELL.as_ref(), &Vec::from_iter(first.chain(words[1..].to_vec())));
            }
            Errno::EACCES => was_denied = true,
            Errno::ENOENT | Errno::ENOTDIR | Errno::ESTALE | Errno::ENODEV | Errno::ETIMEDOUT => {}
            _ => return last,
        }
    }
    if was_denied { Errno::EACCES } else { last }
}

fn environment(plan: &Plan) -> BTreeMap<OsString, OsString> {
    let mut environment = BTreeMap::from_iter(std::env::vars_os());
    let mut set = |name: &str, value: Option<&Path>| match value {
        Some(value) => environment.insert(name.into(), value.into()),
        None => environment.remove(OsStr::new(name)),
    };
    if plan.changes_root {
        let path = std::env::var_os("PATH").unwrap_or_default();
        let mut path: Vec<PathBuf> =
            std::env::split_paths(&path).filter(|it| it.is_absolute()).collect();
        path.extend(Vec::from_iter(
            ROOT_PATH.map(PathBuf::from).into_iter().filter(|it| !path.contains(it)),
        ));
        set("PATH", Some(std::env::join_paths(path).unwrap_or_default().as_ref()));
        // These name places of the host.
        set("PWD", Some("/".as_ref()));
        set("HOME", Some("/root".as_ref()));
        set("OLDPWD", None);
        set("TMPDIR", None);
    } else {
        set("PWD", Some(&plan.folder));
        std::env::current_dir().iter().for_each(|before| drop(set("OLDPWD", Some(before))));
    }
    environment
}

/// A relative path such as `./build.sh` means the host's file, if there is one and the image has none.
fn locate(plan: &Plan) -> PathBuf {
    let name = Path::new(&plan.command[0]);
    let is_the_host_s = !plan.changes_root
        && name.as_os_str().as_encoded_bytes().contains(&b'/')
        && name.is_file()
        && !plan.folder.join(name).exists();
    std::path::absolute(name).ok().filter(|_| is_the_host_s).unwrap_or(name.into())
}
