//! `libringport`: the client for C and C++. `include/ringport.h` is generated from these modules,
//! and opens with the rules of ownership and threads, which come from `cbindgen.toml`.
//!
//! Each handle type has a module. Its functions run inside `interop::guard`, take their outputs
//! first, so that those are cleared whatever fails, and then check their inputs. Pointers arrive as
//! `Option<&T>` and `Option<Box<T>>`, which have the layout of a C pointer, so `unsafe` is left
//! only for strings, arrays and option structs.

#![expect(unsafe_code, reason = "exporting a symbol is unsafe, and so is reading C's memory")]
#![expect(unreachable_pub, reason = "C reaches these items, and cbindgen looks for `pub`")]

mod blob;
mod call;
mod callback;
mod channel;
mod client;
mod code;
mod connect;
mod interop;
mod item;
mod log;
mod metadata;
mod reply;
mod request;
mod selector;
mod upload;

use std::ffi::c_char;

/// The version of the library that is loaded, such as "0.2.0".
#[unsafe(no_mangle)]
pub extern "C" fn ringport_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
