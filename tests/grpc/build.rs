//! Generates the stubs, with no need of `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=interop.proto");
    let generator = tonic_prost_build::configure().generate_default_stubs(true);
    Ok(generator.build_transport(false).compile_fds(protox::compile(["interop.proto"], ["."])?)?)
}
