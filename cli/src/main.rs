fn main() -> std::process::ExitCode {
    millman_cli::main(std::env::args_os()).into()
}
