//! Compiles the protocol in pure Rust, so that building needs no protoc.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=millman");
    let files = ["admin", "driver", "fusion", "ingest", "reading", "target", "tracker"]
        .map(|name| format!("millman/v1/{name}.proto"));
    let descriptors = protox::compile(files, ["."])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    tonic_prost_build::configure().btree_map(".").compile_fds(descriptors)?;

    // The ingest service once more, for src/wire.rs.
    fs::create_dir_all(out.join("wire"))?;
    tonic_prost_build::configure()
        .out_dir(out.join("wire"))
        .extern_path(".millman.v1", "crate::v1")
        .extern_path(".millman.v1.ReportRequest", "crate::wire::Request")
        .compile_fds(protox::compile(["millman/v1/ingest.proto"], ["."])?)?;
    Ok(())
}
