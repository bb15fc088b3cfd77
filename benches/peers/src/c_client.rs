//! A client in C, linked to the installed `libringport.so`. It is loaded into a child, so that it
//! runs in the same timing loop as every other contestant.

use std::env;
use std::ffi::{CStr, CString, c_char};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use libloading::Library;
use rivals::child;
use rivals::job::Entry;

type Start = unsafe extern "C" fn(address: *const c_char, size: usize) -> *const c_char;
type Step = unsafe extern "C" fn(number: u64) -> *const c_char;

/// Installs a release build of the library, and compiles the client against it.
pub fn build() -> Result<()> {
    let (peers, prefix) = (Path::new(env!("CARGO_MANIFEST_DIR")), prefix()?);
    run(Command::new(peers.join("../../capi/install"))
        .arg("--prefix")
        .arg(&prefix)
        .env("DESTDIR", ""))?;
    run(Command::new("cc")
        .args(["-O2", "-shared", "-fPIC", "-o", "client.so", "-Iinclude"])
        .arg(peers.join("src/c_client.c"))
        .args(["-Llib", "-lringport", "-Wl,--disable-new-dtags,-rpath,$ORIGIN/lib"])
        .current_dir(prefix))
}

pub fn call(entry: Entry, address: &str) -> Result<()> {
    // SAFETY: this is what `build` made, and loading it runs nothing of its own.
    let library = unsafe { Library::new(prefix()?.join("client.so")) }?;
    // SAFETY: the type is that of the C function.
    let start = unsafe { library.get::<Start>(b"start") }?;
    // SAFETY: the type is that of the C function.
    let step = unsafe { library.get::<Step>(b"step") }?;
    let address = CString::new(address)?;
    // SAFETY: the address is a C string.
    outcome(unsafe { start(address.as_ptr(), entry.size) })?;
    // SAFETY: `start` has succeeded.
    child::run(entry, |number| outcome(unsafe { step(number) }))
}

fn outcome(failure: *const c_char) -> Result<()> {
    if failure.is_null() {
        return Ok(());
    }
    // SAFETY: the C functions return NULL or a C string.
    bail!("{}", unsafe { CStr::from_ptr(failure) }.to_string_lossy())
}

fn prefix() -> Result<PathBuf> {
    Ok(env::current_exe()?.with_file_name("c-client"))
}

fn run(command: &mut Command) -> Result<()> {
    let status = command.status().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(status.success(), "{command:?} failed ({status})");
    Ok(())
}
