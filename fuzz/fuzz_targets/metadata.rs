//! The metadata that a peer sends.

#![no_main]

use libfuzzer_sys::fuzz_target;
use ringport::Metadata;

fuzz_target!(|bytes: &[u8]| {
    match Metadata::from_wire(bytes.to_vec().into()) {
        Ok(metadata) => {
            let mut rebuilt = Metadata::default();
            for (name, value) in metadata.iter() {
                rebuilt.add(name, value).expect("a peer may send what a user may not add");
                assert!(metadata.get_bytes(name).is_some());
                assert!(!name.contains(char::is_control));
            }
            assert_eq!(rebuilt.as_wire(), bytes);
        }
        Err(error) => assert!(!error.to_string().contains(char::is_control)),
    }
});
