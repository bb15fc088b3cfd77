//! Installs the library, compiles C and C++ programs against it, and runs them as processes.

mod commands;
mod header;
mod packaging;
mod programs;
mod server;
