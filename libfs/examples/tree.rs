//! Lists every file in an image with its mode and size, without changing the image.
//!
//!     cargo run -p keelfs-libfs --example tree -- disk.img

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use libfs::Session;

fn main() -> io::Result<()> {
    let image = std::env::args_os().nth(1).ok_or_else(|| io::Error::other("usage: tree IMAGE"))?;
    let fs = Session::options().read_only(true).start(image)?;
    list(&fs, Path::new("/"), &mut io::stdout().lock())?;
    fs.close()
}

pub fn list(fs: &Session, top: &Path, output: &mut impl Write) -> io::Result<()> {
    let mut pending = vec![top.to_owned()];
    while let Some(path) = pending.pop() {
        let metadata = fs.symlink_metadata(&path)?;
        writeln!(output, "{:06o} {:>10} {path:?}", metadata.mode(), metadata.len())?;
        if metadata.is_dir() {
            let entries = fs.read_dir(&path)?.map(|entry| Ok(entry?.path()));
            let mut children: Vec<PathBuf> = entries.collect::<io::Result<_>>()?;
            children.sort();
            pending.extend(children.into_iter().rev());
        }
    }
    Ok(())
}
