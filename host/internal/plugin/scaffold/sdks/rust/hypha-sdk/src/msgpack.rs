//! Decodes the values of DHT records, whoever wrote them.

use std::collections::BTreeMap;

use crate::Value;

const MAX_DEPTH: usize = 64;
/// hivemind's extension, which holds an array.
const TUPLE: u64 = 0x40;

type Result<T> = std::result::Result<T, &'static str>;

pub fn decode(data: &[u8], depth: usize) -> Result<Value> {
    let mut reader = Reader(data);
    let value = reader.value(depth)?;
    reader.0.is_empty().then_some(value).ok_or("more follows the first value")
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, size: u64) -> Result<&'a [u8]> {
        let taken = self.0.get(..size as usize).ok_or("it is cut short")?;
        self.0 = &self.0[taken.len()..];
        Ok(taken)
    }

    /// Reads a number of `1 << power` bytes.
    fn uint(&mut self, power: u8) -> Result<u64> {
        Ok(self.take(1 << power)?.iter().fold(0, |n, byte| n << 8 | u64::from(*byte)))
    }

    fn value(&mut self, depth: usize) -> Result<Value> {
        if depth > MAX_DEPTH {
            return Err("it is nested over 64 deep");
        }
        let finite = |x: f64| x.is_finite().then_some(Value::Float(x)).ok_or("it holds NaN or an infinity");
        match self.uint(0)? as u8 {
            code @ (0x00..=0x7f | 0xe0..=0xff) => Ok(Value::Int((code as i8).into())),
            code @ 0x80..=0x8f => self.table((code & 0x0f).into(), depth),
            code @ 0x90..=0x9f => self.list((code & 0x0f).into(), depth),
            code @ 0xa0..=0xbf => self.text((code & 0x1f).into()),
            0xc0 => Ok(Value::Null),
            0xc1 => Err("it holds the unused code 0xc1"),
            code @ 0xc2..=0xc3 => Ok(Value::Bool(code == 0xc3)),
            code @ 0xc4..=0xc6 => self.uint(code - 0xc4).and_then(|size| self.text(size)),
            code @ 0xc7..=0xc9 => self.uint(code - 0xc7).and_then(|size| self.tuple(size, depth)),
            0xca => finite(f32::from_bits(self.uint(2)? as u32).into()),
            0xcb => finite(f64::from_bits(self.uint(3)?)),
            code @ 0xcc..=0xcf => Ok(Value::Int(self.uint(code - 0xcc)?.into())),
            code @ 0xd0..=0xd3 => {
                let unused = 64 - (8 << (code - 0xd0));
                Ok(Value::Int(((self.uint(code - 0xd0)? << unused) as i64 >> unused).into()))
            }
            code @ 0xd4..=0xd8 => self.tuple(1 << (code - 0xd4), depth),
            code @ 0xd9..=0xdb => self.uint(code - 0xd9).and_then(|size| self.text(size)),
            code @ 0xdc..=0xdd => self.uint(code - 0xdb).and_then(|size| self.list(size, depth)),
            code @ 0xde..=0xdf => self.uint(code - 0xdd).and_then(|size| self.table(size, depth)),
        }
    }

    fn text(&mut self, size: u64) -> Result<Value> {
        Ok(Value::Text(String::from_utf8_lossy(self.take(size)?).into()))
    }

    fn tuple(&mut self, size: u64, depth: usize) -> Result<Value> {
        match self.uint(0)? {
            TUPLE => decode(self.take(size)?, depth + 1),
            _ => Err("it holds an extension type"),
        }
    }

    fn list(&mut self, size: u64, depth: usize) -> Result<Value> {
        (0..size).map(|_| self.value(depth + 1)).collect::<Result<_>>().map(Value::List)
    }

    fn table(&mut self, size: u64, depth: usize) -> Result<Value> {
        let mut table = BTreeMap::new();
        for _ in 0..size {
            match self.value(depth + 1)? {
                Value::Text(key) if !table.contains_key(&key) => table.insert(key, self.value(depth + 1)?),
                _ => return Err("a map's keys are not distinct strings"),
            };
        }
        Ok(Value::Table(table))
    }
}
