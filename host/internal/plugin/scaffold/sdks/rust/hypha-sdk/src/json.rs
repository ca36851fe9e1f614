//! Reads settings as a host writes them: sound JSON, without white space.

use std::collections::BTreeMap;

use crate::Value;

pub fn parse(mut text: &str) -> Option<Value> {
    value(&mut text)
}

fn skip(text: &mut &str, word: &str) -> bool {
    text.strip_prefix(word).map(|rest| *text = rest).is_some()
}

fn value(text: &mut &str) -> Option<Value> {
    if skip(text, "{") {
        let mut table = BTreeMap::new();
        while !skip(text, "}") {
            let key = value(text)?.as_str()?.to_owned();
            skip(text, ":");
            table.insert(key, value(text)?);
            skip(text, ",");
        }
        return Some(Value::Table(table));
    }
    if skip(text, "[") {
        let mut items = Vec::new();
        while !skip(text, "]") {
            items.push(value(text)?);
            skip(text, ",");
        }
        return Some(Value::List(items));
    }
    if skip(text, "\"") {
        return string(text).map(Value::Text);
    }
    let (word, rest) = text.split_at(text.find([',', ']', '}'])?);
    *text = rest;
    match word {
        "null" => Some(Value::Null),
        "true" | "false" => Some(Value::Bool(word == "true")),
        _ => word.parse().map(Value::Int).or_else(|_| word.parse().map(Value::Float)).ok(),
    }
}

fn string(text: &mut &str) -> Option<String> {
    let (mut chars, mut out) = (text.chars(), String::new());
    loop {
        out.push(match chars.next()? {
            '"' => break,
            '\\' => match chars.next()? {
                'b' => '\x08',
                'f' => '\x0c',
                'n' => '\n',
                'r' => '\r',
                't' => '\t',
                'u' => char::from_u32(u32::from_str_radix(&chars.by_ref().take(4).collect::<String>(), 16).ok()?)?,
                plain => plain,
            },
            plain => plain,
        });
    }
    *text = chars.as_str();
    Some(out)
}
