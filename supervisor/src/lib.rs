//! The `keelfs` program. This library is internal; programs use `keelfs-libfs`.

pub fn main() -> std::process::ExitCode {
    std::process::ExitCode::FAILURE
}
