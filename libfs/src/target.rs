//! The ways to say which file a call is about.

use std::path::Path;

use crate::File;

/// Names a file: any path, a [`NoFollow`] path, an [`Inode`] or an open [`&File`](File).
///
/// So one method does the work of `chown`, `lchown` and `fchown`:
///
/// ```
/// # include!("../doctest/scratch.rs"); fn main() -> std::io::Result<()> {
/// # let _scratch = scratch(); let fs = libfs::Session::start("disk.img")?;
/// use libfs::{Inode, NoFollow};
///
/// let file = fs.create("/data")?;
/// fs.symlink("data", "/link")?;
/// fs.set_owner("/link", Some(1), None)?; // the file
/// fs.set_owner(NoFollow("/link"), Some(2), None)?; // the link
/// fs.set_owner(&file, None, Some(3))?;
///
/// let metadata = fs.metadata(Inode(file.ino()))?;
/// assert_eq!((metadata.uid(), metadata.gid()), (1, 3));
/// # Ok(()) }
/// ```
pub trait Target: Sealed {}

/// A path whose last component is not followed if it is a symbolic link.
#[derive(Clone, Copy, Debug)]
pub struct NoFollow<P>(pub P);

/// The file of the image that has this inode number. `ESTALE` if there is none.
///
/// The file's own permissions apply, but not those of the directories above it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Inode(pub u64);

#[derive(Clone, Copy)]
pub enum Name<'a> {
    Path { path: &'a Path, follow: bool },
    Inode(u64),
    File(&'a File),
}

/// Public in a private module, so that no other crate can implement [`Target`].
pub trait Sealed {
    fn name(&self) -> Name<'_>;
}

impl<P: AsRef<Path>> Target for P {}
impl<P: AsRef<Path>> Sealed for P {
    fn name(&self) -> Name<'_> {
        Name::Path { path: self.as_ref(), follow: true }
    }
}

impl<P: AsRef<Path>> Target for NoFollow<P> {}
impl<P: AsRef<Path>> Sealed for NoFollow<P> {
    fn name(&self) -> Name<'_> {
        Name::Path { path: self.0.as_ref(), follow: false }
    }
}

impl Target for Inode {}
impl Sealed for Inode {
    fn name(&self) -> Name<'_> {
        Name::Inode(self.0)
    }
}

impl Target for &File {}
impl Sealed for &File {
    fn name(&self) -> Name<'_> {
        Name::File(self)
    }
}
