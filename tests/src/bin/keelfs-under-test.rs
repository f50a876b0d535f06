//! The `keelfs` program again. Cargo rebuilds only a package's own programs for its tests.

fn main() -> std::process::ExitCode {
    keelfs::main()
}
