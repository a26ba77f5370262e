//! Compiles the schemas with protox, so that a build needs no `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=schema");
    let descriptors = protox::compile(
        ["wire.proto", "notes.proto", "offer.proto", "rekey.proto", "recall.proto", "twins.proto"],
        ["schema"],
    )?;
    // `Bytes` fields let a chunk stay in the buffer that its frame arrived in.
    prost_build::Config::new().bytes(["."]).compile_fds(descriptors)?;
    Ok(())
}
