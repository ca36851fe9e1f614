//! As much of protobuf as plugin.proto needs. The host's messages are well formed.

use std::borrow::Cow;

const VARINT: u64 = 0;
const DOUBLE: u64 = 1;
const SIZED: u64 = 2;

pub struct Field<'a> {
    pub int: i64,
    pub bytes: &'a [u8],
}

impl<'a> Field<'a> {
    pub fn text(&self) -> Cow<'a, str> {
        // The first is much the quicker on text that is sound.
        std::str::from_utf8(self.bytes).map_or_else(|_| String::from_utf8_lossy(self.bytes), Cow::Borrowed)
    }

    pub fn double(&self) -> f64 {
        self.bytes.try_into().map_or(0.0, f64::from_le_bytes)
    }
}

fn varint(data: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let (byte, rest) = data.split_first()?;
        *data = rest;
        value |= u64::from(byte & 0x7f) << shift;
        if *byte < 0x80 {
            break;
        }
    }
    Some(value)
}

/// Yields a message's fields, with their numbers.
pub fn fields(mut data: &[u8]) -> impl Iterator<Item = (u64, Field<'_>)> {
    std::iter::from_fn(move || {
        let tag = varint(&mut data)?;
        let (int, size) = match tag & 7 {
            VARINT => (varint(&mut data)? as i64, 0),
            SIZED => (0, varint(&mut data)? as usize),
            DOUBLE => (0, 8),
            _ => (0, 4),
        };
        let bytes = data.get(..size)?;
        data = &data[size..];
        Some((tag >> 3, Field { int, bytes }))
    })
}

#[derive(Default)]
pub struct Writer(pub Vec<u8>);

impl Writer {
    fn varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.0.push(value as u8);
    }

    pub fn bytes(&mut self, number: u64, value: &[u8]) {
        self.varint(number << 3 | SIZED);
        self.varint(value.len() as u64);
        self.0.extend_from_slice(value);
    }

    pub fn text(&mut self, number: u64, value: &str) {
        self.bytes(number, value.as_bytes());
    }

    pub fn double(&mut self, number: u64, value: f64) {
        self.varint(number << 3 | DOUBLE);
        self.0.extend_from_slice(&value.to_le_bytes());
    }

    pub fn message(&mut self, number: u64, fill: impl FnOnce(&mut Writer)) {
        let mut inner = Writer::default();
        fill(&mut inner);
        self.bytes(number, &inner.0);
    }
}
