//! Generates the gRPC contestants' stubs.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=echo.proto");
    let generator = tonic_prost_build::configure().bytes(".").generate_default_stubs(true);
    Ok(generator.compile_fds(protox::compile(["echo.proto"], ["."])?)?)
}
