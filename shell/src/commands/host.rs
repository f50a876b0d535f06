//! `put`, `get`, `import` and `export`: the command lines of the transfer crate.

use std::io;
use std::path::{Path, PathBuf};

use libfs::Session;
use nix::errno::Errno;
use transfer::{ArchiveFormat, Compression, Incomplete, Merge, Monitor, Source, Transfer};

use crate::arguments::{Arguments, OptionRow};
use crate::call::Call;
use crate::command::{Command, MANY};
use crate::files::{self, HOST_PREFIX, Targets};
use crate::outcome::{About, Outcome, Stop, cause, errno, failed, status, usage};

const ROOT_OWNED: OptionRow = ("--root-owned", "make root the owner and group of everything");
const OVERLAY: OptionRow =
    ("--overlay", "leave a directory that exists as it is, and follow a symlink to one");

/// An operand that is the host's with or without `host:`, as libfs must be told it. After
/// `cd host:DIR`, a relative one starts there.
fn on_host(session: &Session, path: &Path) -> PathBuf {
    match session.host_path(path) {
        Some(_) => path.into(),
        None => files::path(&[HOST_PREFIX, files::bytes(path)].concat()).into(),
    }
}

fn in_image(call: &Call, path: &Path) -> Outcome {
    match call.session.host_path(path) {
        Some(_) => failed(path, "is on the host, and must be in the image"),
        None => Ok(()),
    }
}

/// Runs `work` with its warnings, its progress bar and its Ctrl-C joined to the shell's.
pub fn transfer<T>(call: &mut Call, work: impl FnOnce(Transfer) -> io::Result<T>) -> Outcome {
    call.flush()?;
    let (session, interrupter) = (call.session.clone(), call.session.interrupter());
    let on_terminal = session.descriptor(libfs::Fd::STDERR).is_ok_and(|it| it.is_terminal());
    let monitor = Monitor::new()
        .progress_bar(on_terminal && !call.shell.state.in_background)
        .cancel_when(|| interrupter.is_interrupted())
        .on_warning(|line| call.complain(line));
    let result = work(Transfer::new(&session).monitor(monitor));
    call.shell.check_interrupt()?;
    match result.map_err(io::Error::downcast::<Incomplete>) {
        Ok(_) => {}
        Err(Ok(_)) => call.status = status::FAILURE,
        Err(Err(error)) if errno(&error) == Errno::EPIPE => return Err(Stop::BrokenPipe),
        Err(Err(error)) => return Err(Stop::Failed(cause(&error))),
    }
    Ok(())
}

fn follows(arguments: &Arguments) -> bool {
    arguments.last_of(&["-L"]).is_some()
}

/// Applies the options of `put` and `import`.
fn configured<'a>(transfer: Transfer<'a>, arguments: &Arguments) -> Transfer<'a> {
    let merge = match arguments.last_of(&["--overlay", "--layer"]) {
        Some("--overlay") => Merge::Overlay,
        Some(_) => Merge::Layer,
        None => Merge::Plain,
    };
    let root_owned = arguments.has("--root-owned");
    transfer.merge(merge).root_owned(root_owned).follow_symlinks(follows(arguments))
}

/// Copies each source to `target`, in the direction that their sides give.
fn copy_each(
    call: &mut Call,
    sources: &[PathBuf],
    target: &Path,
    arguments: &Arguments,
) -> Outcome {
    if sources.len() > 1 && !call.session.metadata(target).about(target)?.is_dir() {
        return failed(target, "not a directory");
    }
    let mut made = Targets::default();
    call.each(&Vec::from_iter(sources), |call, source| {
        let inside = target.join(files::base_name(source));
        made.check(&call.session, source, &inside)?;
        match (call.session.host_path(source), call.session.host_path(target)) {
            (Some(from), None) => transfer(call, |it| configured(it, arguments).put(from, target)),
            (None, Some(to)) => transfer(call, |it| it.get(source, to)),
            _ => {
                let options = Path::new(if follows(arguments) { "-aL" } else { "-a" });
                let argv = [Path::new("cp"), options, Path::new("--"), source, target];
                call.status |= call.shell.run_wrapped(&argv)?;
                Ok(())
            }
        }?;
        made.add(source, inside);
        Ok(())
    })
}

pub const PUT: Command = Command::new("put", "HOST_PATH... PATH", put)
    .about("Copy files or trees from the host into the image, as cp -a does.")
    .options(&[ROOT_OWNED, OVERLAY, ("-L, --dereference", "follow the host's symlinks")])
    .operands(2, MANY);

fn put(call: &mut Call, arguments: &Arguments) -> Outcome {
    let (sources, target) = arguments.operands.split_at(arguments.operands.len() - 1);
    if arguments.has("--root-owned") || arguments.has("--overlay") {
        in_image(call, target[0])?;
    }
    let sources: Vec<_> = sources.iter().map(|source| on_host(&call.session, source)).collect();
    copy_each(call, &sources, target[0], arguments)
}

pub const GET: Command = Command::new("get", "PATH... HOST_PATH", get)
    .about("Copy files or trees from the image to the host, as cp -a does.")
    .operands(2, MANY);

fn get(call: &mut Call, arguments: &Arguments) -> Outcome {
    let (sources, target) = arguments.operands.split_at(arguments.operands.len() - 1);
    let sources: Vec<_> = sources.iter().map(PathBuf::from).collect();
    copy_each(call, &sources, &on_host(&call.session, target[0]), arguments)
}

pub const IMPORT: Command = Command::new("import", "SOURCE DIRECTORY", import)
    .about(
        "Unpack a tar or newc cpio archive (plain, gzip, zstd, xz or bzip2), or a container image.\n\
         SOURCE is a host path, - for standard input, or oci:DIR[:TAG], oci-archive:FILE[:TAG] or\n\
         docker-archive:FILE[:TAG].",
    )
    .options(&[
        ROOT_OWNED,
        OVERLAY,
        ("--layer", "apply one OCI layer: whiteouts delete, and entries replace anything"),
        ("--platform=OS/ARCH", "choose among a container image's platforms"),
    ])
    .operands(2, 2);

fn import(call: &mut Call, arguments: &Arguments) -> Outcome {
    let (name, directory) = (arguments.operands[0], arguments.operands[1]);
    if arguments.has("--overlay") && arguments.has("--layer") {
        return usage("--overlay and --layer exclude each other");
    }
    in_image(call, directory)?;
    let platform = arguments.value("--platform").map(|text| text.to_string_lossy());
    if name.as_os_str() == "-" && platform.is_none() {
        let archive = call.input()?;
        if archive.is_terminal() {
            return usage("refusing to read an archive from a terminal");
        }
        return transfer(call, |it| configured(it, arguments).import_stream(archive, directory));
    }
    let (prefix, spelling) = files::split_host(files::bytes(name));
    let folder = call.session.host_path(".").filter(|_| prefix.is_empty()).unwrap_or_default();
    let source = Source::open_in(&folder, files::path(spelling));
    let mut source = source.map_err(|error| Stop::Failed(cause(&error)))?;
    if platform.is_some_and(|platform| !source.choose_platform(&platform)) {
        return usage("--platform is for a container image");
    }
    transfer(call, |it| configured(it, arguments).import(source, directory))
}

pub const EXPORT: Command = Command::new("export", "DIRECTORY ARCHIVE", export)
    .about(
        "Pack a directory into an archive. ARCHIVE is a host path, or - for standard output.\n\
         A name with .cpio gets newc cpio, and any other tar. One that ends with .gz, .zst, .xz or\n\
         .bz2, or .tgz and its like, is compressed.",
    )
    .options(&[
        ROOT_OWNED,
        ("--format=FORMAT", "write tar or cpio, whatever the name"),
        ("-z, --gzip", "compress with gzip"),
        ("--zstd", "compress with zstd"),
        ("-J, --xz", "compress with xz"),
        ("-j, --bzip2", "compress with bzip2"),
    ])
    .operands(2, 2);

fn packing(
    transfer: Transfer<'_>,
    root_owned: bool,
    format: Option<ArchiveFormat>,
) -> Transfer<'_> {
    format.into_iter().fold(transfer.root_owned(root_owned), Transfer::archive_format)
}

fn export(call: &mut Call, arguments: &Arguments) -> Outcome {
    let (directory, name) = (arguments.operands[0], arguments.operands[1]);
    in_image(call, directory)?;
    call.session.read_dir(directory).about(directory)?;
    let compression = arguments.last_of(&["-z", "--zstd", "-J", "-j"]).map(|flag| match flag {
        "-z" => Compression::Gzip,
        "-J" => Compression::Xz,
        "-j" => Compression::Bzip2,
        _ => Compression::Zstd,
    });
    let format = match arguments.value("--format").map(|text| text.to_string_lossy()).as_deref() {
        None => None,
        Some("tar" | "pax") => Some(ArchiveFormat::Tar),
        Some("cpio" | "newc") => Some(ArchiveFormat::Cpio),
        Some(_) => return usage("--format is tar or cpio"),
    };
    let root_owned = arguments.has("--root-owned");
    if name.as_os_str() != "-" {
        let file = call.session.host_path(on_host(&call.session, name));
        let file = file.ok_or(io::Error::from(Errno::ENOENT)).about(name)?;
        return transfer(call, |it| {
            packing(it, root_owned, format).export(directory, file, compression)
        });
    }
    let (output, compression) = (call.output.clone(), compression.unwrap_or(Compression::None));
    if output.is_terminal() {
        return usage("refusing to write an archive to a terminal");
    }
    transfer(call, |it| {
        packing(it, root_owned, format).export_stream(directory, output, compression)
    })
}
