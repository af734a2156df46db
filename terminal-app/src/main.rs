fn main() -> std::process::ExitCode {
    fenpos::run_command_line()
}
