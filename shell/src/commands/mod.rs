//! The commands. Each command's entry, beside its code, is also its help.

mod attributes;
mod cat;
mod checksum;
mod compare;
mod copy;
mod dd;
mod directory;
mod edit;
mod find;
mod flags;
mod grep;
mod head_tail;
mod hexdump;
mod host;
mod link;
mod ls;
mod mkdir_mknod;
mod print;
mod remove;
mod services;
mod shell;
mod space;
mod stat;
mod table;
mod test;
mod tree;
mod wc;
mod xattr;

pub use self::services::{await_restarts, traced};
pub use self::shell::timed;
pub use self::table::{all, is_special, run};
