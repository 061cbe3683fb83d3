//! The `lanekeeper` command.

/// With the system's, allocation is an eighth of a Check's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    lanekeeper::run()
}
