//! The cell graph through its public API, with real threads, scripts and files.

mod cells;
mod crashes;
mod format;
mod macros;
mod reactors;
mod rig;
mod scale;
mod shell;
mod store;
mod structured;
mod transformers;
mod values;
