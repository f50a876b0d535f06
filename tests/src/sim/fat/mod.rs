//! FAT under random work. [`turns`] shares a volume with mtools, and [`crashes`] kills the
//! servers and cuts the power. dosfstools and mtools are the judges.

pub mod crashes;
pub mod images;
pub mod judges;
pub mod model;
pub mod turns;
pub mod work;
