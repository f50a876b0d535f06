//! Builds an image from an archive, checks it, and prints one of its files.
//!
//! `cargo run --example root_image -- ARCHIVE IMAGE PATH`, with `keelfs` installed.

use std::io::{self, Write};

use keelfs::{Check, Mkfs, Monitor, Session};

fn main() -> io::Result<()> {
    let [archive, image, path] = &Vec::from_iter(std::env::args_os().skip(1))[..] else {
        return Err(io::Error::other("usage: root_image ARCHIVE IMAGE PATH"));
    };
    let monitor =
        Monitor::new().on_progress(|it| eprintln!("{:?}: {} entries", it.stage, it.entries));
    Mkfs::new(image).source(archive).overwrite(true).monitor(monitor).run()?;
    assert!(Check::new(image).run()?.is_clean());

    let fs = Session::start(image)?;
    io::stdout().write_all(&fs.read(path)?)?;
    fs.close()
}
