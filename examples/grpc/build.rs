//! Generates the stubs, with no need of `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=greeter.proto");
    Ok(tonic_prost_build::compile_fds(protox::compile(["greeter.proto"], ["."])?)?)
}
