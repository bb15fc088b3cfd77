//! The fuzzer's bytes, read as choices.

use ringport_wire::frame::{Header, Kind, RequestId};

const KINDS: [Kind; 18] = {
    use Kind::*;
    [
        Request, Record, End, Complete, Credit, Cancel, Piece, Blob, BlobData, Shutdown, Reply,
        Error, Closed, Lane, Placed, Notice, Metadata, Deadline,
    ]
};

/// What is left of an input. Past its end it reads as zeros.
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    /// The next byte, if there is one.
    pub fn choice(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    /// The next `N` bytes.
    pub fn array<const N: usize>(&mut self) -> [u8; N] {
        [(); N].map(|()| self.choice().unwrap_or(0))
    }

    /// A number that is usually small, and can be anything.
    pub fn number(&mut self) -> u64 {
        match self.array() {
            [255] => u64::from_le_bytes(self.array()),
            [large @ 192..255] => u64::from(large - 191) * 100,
            [small] => small.into(),
        }
    }

    /// A short run of bytes.
    pub fn bytes(&mut self) -> &'a [u8] {
        let len = usize::from(self.array::<1>()[0] % 64).min(self.0.len());
        self.0.split_off(..len).unwrap_or_default()
    }

    /// Some bytes as they are, or one of `examples` with a few changes. An example gets the fuzzer
    /// past a parser's first checks.
    pub fn message(&mut self, examples: &[Vec<u8>]) -> Vec<u8> {
        let [which, changes] = self.array().map(usize::from);
        let Some(mut message) = examples.get(which % (examples.len() + 1)).cloned() else {
            return self.bytes().to_vec();
        };
        for _ in 0..changes % 4 {
            let [place, how] = self.array();
            let place = usize::from(place) % (message.len() + 1);
            match (how % 4, message.get_mut(place)) {
                (0, _) => message.truncate(place),
                (1, _) | (_, None) => _ = message.splice(place..place, self.bytes().to_vec()),
                (_, Some(byte)) => [*byte] = self.array(),
            }
        }
        message
    }

    /// A frame of up to `max_payload` bytes. Its lengths are right unless the input chooses to lie,
    /// which gets the fuzzer past the first checks.
    pub fn frame(&mut self, max_payload: usize) -> (Header, Vec<u8>) {
        let [kind, bits, id] = self.array();
        let kind = KINDS[usize::from(kind) % KINDS.len()];
        let mut payload = match kind {
            Kind::Blob if bits & 0x80 == 0 => self.number().to_le_bytes().to_vec(),
            _ => self.bytes().to_vec(),
        };
        if bits & 0x10 != 0 {
            payload.resize((self.number() as usize).min(max_payload), 0);
        }
        let id = RequestId::new((id & 15).into(), (id >> 7).into());
        let (len, flags, code) = (payload.len() as u32, bits & 1, (bits >> 1 & 7).into());
        let mut header = Header { len, kind, flags, code, id, value: len };
        if bits & 0x20 != 0 || kind == Kind::Credit {
            header.value = self.number() as u32;
        }
        if bits & 0xc0 == 0xc0 {
            header.len = self.number() as u32;
        }
        (header, payload)
    }
}
