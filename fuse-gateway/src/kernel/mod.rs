//! The side that faces the kernel.

pub mod abi;
pub mod convert;
pub mod device;
