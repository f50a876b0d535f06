//! From what `mkfs` is asked for to a volume that is ready to be written.

mod ext;
mod measure;
mod wishes;
mod xv6;

use std::io;

use keelfs_base::Result;
pub use measure::{Holding, Measure, Meter};
pub use wishes::{Family, Free, Room, Wishes};

use crate::{ExtPlan, Medium, Xv6Plan, format_xv6};

pub enum Plan {
    Ext(Box<ExtPlan>),
    Xv6(Xv6Plan),
}

impl Plan {
    pub fn new(wishes: &Wishes, room: Room) -> Result<Self> {
        match wishes.family {
            Family::Ext(features) => Ok(Self::Ext(Box::new(ext::plan(wishes, features, room)?))),
            Family::Xv6(variant) => xv6::plan(wishes, variant, room).map(Self::Xv6),
        }
    }

    pub fn bytes(&self) -> u64 {
        match self {
            Self::Ext(plan) => plan.bytes(),
            Self::Xv6(plan) => plan.bytes(),
        }
    }

    pub fn write(&self, medium: &mut dyn Medium) -> io::Result<()> {
        match self {
            Self::Ext(plan) => plan.write(medium),
            Self::Xv6(plan) => format_xv6(*plan, &mut |offset, bytes| medium.write(offset, bytes)),
        }
    }
}
