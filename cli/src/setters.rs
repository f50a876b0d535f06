//! The setters that the public builders share. They are macros, since a trait would have to be
//! imported by every caller.

/// For a builder with a `config`: which volume of an existing image it opens.
macro_rules! volume_setters {
    () => {
        /// Uses this partition. The default is the only one with a file system.
        #[must_use]
        pub fn partition(mut self, number: u32) -> Self {
            self.config.part = keelfs_image::Part::Partition(number);
            self
        }

        /// Uses the file system that starts this far into the image.
        #[must_use]
        pub fn offset(mut self, bytes: u64) -> Self {
            self.config.part = keelfs_image::Part::Offset(bytes);
            self
        }

        /// Lets a qcow2 or VMDK image open the other files that it names.
        #[must_use]
        pub fn allow_backing(mut self, allow: bool) -> Self {
            self.config.allow_backing = allow;
            self
        }
    };
}

/// For a builder with a `program`.
macro_rules! program_setter {
    () => {
        /// Runs this `keelfs` program for the servers.
        #[must_use]
        pub fn program(mut self, path: impl AsRef<std::path::Path>) -> Self {
            self.program = Some(path.as_ref().to_owned());
            self
        }
    };
}

/// For a builder with a `monitor`.
macro_rules! monitor_setter {
    () => {
        /// Sets who hears of progress and warnings, and may cancel.
        #[must_use]
        pub fn monitor(mut self, monitor: transfer::Monitor<'a>) -> Self {
            self.monitor = monitor;
            self
        }
    };
}

pub(crate) use {monitor_setter, program_setter, volume_setters};
