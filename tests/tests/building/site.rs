//! A folder in which scripts of the host's `sh` run `keelfs`, and archives to give it.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use keelfs_tests::suite::keelfs_path;
use keelfs_tests::{Outcome, Scratch, assert_clean, run, tool};
use tar::{Builder, EntryType, Header};

pub struct Site {
    folder: Scratch,
    programs: Scratch,
}

impl Site {
    pub fn new() -> Self {
        let site = Self { folder: Scratch::new(), programs: Scratch::new() };
        std::os::unix::fs::symlink(keelfs_path(), site.programs.join("keelfs")).unwrap();
        site
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    /// `k ARGS` is short for `keelfs run image ARGS`.
    pub fn command(&self, script: &str) -> Command {
        let programs = self.programs.path().display();
        let start = format!("umask 022; PATH={programs}:$PATH; k() {{ keelfs run image \"$@\"; }}");
        let mut command = tool("sh");
        command.args(["-ec", &format!("{start}\n{script}")]).current_dir(self.folder.path());
        command.env_remove("SOURCE_DATE_EPOCH").stdin(Stdio::null());
        command
    }

    pub fn run(&self, script: &str) -> Outcome {
        run(&mut self.command(script))
    }

    /// What a script that must succeed prints.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.run(script).assert_success().stdout
    }

    /// What a script that must succeed says on stderr.
    #[track_caller]
    pub fn warnings(&self, script: &str) -> String {
        self.run(script).assert_success().stderr
    }

    /// The image's entries below `top`, as `find -printf` shows them, sorted and joined by commas.
    #[track_caller]
    pub fn find(&self, top: &str, format: &str) -> String {
        assert_clean(&self.join("image"));
        let found =
            self.sh(&format!("k find {top} -mindepth 1 ! -name lost+found -printf '{format}\\n'"));
        Vec::from_iter(found.lines().map(str::trim_end)).join(", ")
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.join(name).parent().unwrap()).unwrap();
        fs::write(self.join(name), bytes).unwrap();
    }
}

#[derive(Clone, Debug)]
pub struct Member {
    pub kind: EntryType,
    pub path: String,
    /// The data, or where a link leads.
    pub text: String,
    pub mode: u32,
    pub records: Vec<(String, String)>,
}

/// `dir/`, `link -> target`, `link => target` for a hard link, `file = text`, or `empty-file`.
pub fn member(line: &str) -> Member {
    let signs =
        [(" -> ", EntryType::Symlink), (" => ", EntryType::Link), (" = ", EntryType::Regular)];
    let found = signs.iter().find_map(|(sign, kind)| Some((line.split_once(sign)?, *kind)));
    let plain = if line.ends_with('/') { EntryType::Directory } else { EntryType::Regular };
    let ((path, text), kind) = found.unwrap_or(((line, ""), plain));
    Member { kind, path: path.into(), text: text.into(), mode: 0o755, records: Vec::new() }
}

impl Member {
    pub fn mode(self, mode: u32) -> Self {
        Self { mode, ..self }
    }

    /// Adds a PAX record.
    pub fn with(mut self, key: &str, value: &str) -> Self {
        self.records.push((key.into(), value.into()));
        self
    }
}

pub fn tar_of(members: &[Member]) -> Vec<u8> {
    let mut builder = Builder::new(Vec::new());
    for Member { kind, path, text, mode, records } in members {
        builder
            .append_pax_extensions(records.iter().map(|it| (&it.0[..], it.1.as_bytes())))
            .unwrap();
        let mut header = Header::new_ustar();
        header.as_old_mut().name[..path.len()].copy_from_slice(path.as_bytes());
        header.set_entry_type(*kind);
        header.set_mode(*mode);
        header.set_mtime(1000);
        let (link, data) = if kind.is_file() { ("", &text[..]) } else { (&text[..], "") };
        header.set_link_name_literal(link).unwrap();
        header.set_size(data.len() as u64);
        header.set_cksum();
        builder.append(&header, data.as_bytes()).unwrap();
    }
    builder.into_inner().unwrap()
}

/// The [`member`]s are separated by commas.
pub fn tar(members: &str) -> Vec<u8> {
    tar_of(&Vec::from_iter(members.split(", ").map(member)))
}

/// For whole disks, which are described by `disk.toml` and built as `image`.
impl Site {
    /// A semicolon in `spec` ends a line.
    pub fn build(&self, spec: &str) -> Outcome {
        self.write("disk.toml", spec.replace("; ", "\n"));
        self.run("SOURCE_DATE_EPOCH=1700000000 keelfs build disk.toml --output image --force")
    }

    /// What e2fsprogs calls the volume that starts so far into the disk. It must be clean.
    #[track_caller]
    pub fn ext_at(&self, offset: u64) -> String {
        let name = format!("{}?offset={offset}", self.join("image").display());
        assert_clean(name.as_ref());
        name
    }

    #[track_caller]
    pub fn debugfs_at(&self, offset: u64, command: &str) -> String {
        run(tool("debugfs").args(["-R", command, &self.ext_at(offset)])).assert_success().stdout
    }
}
