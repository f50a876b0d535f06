fn main() -> std::process::ExitCode {
    keelfs::main()
}
