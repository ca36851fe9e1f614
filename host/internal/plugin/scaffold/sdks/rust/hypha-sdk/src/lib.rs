//! Write a Hypha plugin as one function, and name it in [`validator!`] or [`arbiter!`].
//!
//! A host may run several instances and replace them at any time, so an answer
//! should follow from the question and the settings alone.

mod json;
mod messages;
mod msgpack;
mod protobuf;
mod value;

use std::cell::RefCell;

pub use messages::{Eviction, Lease, Record, Request, Resources, Update, Use, Worker};
use protobuf::{fields, Writer};
pub use value::Value;

/// Accepts a record, or says why not. Its last argument is the table `[plugin.NAME]`.
pub type Check = fn(&Record, &Value) -> Result<(), String>;
/// Returns the price of an hour, or a reason to refuse. The best paid go first.
pub type Price = fn(&Worker, &Request, &Value) -> Result<f64, String>;
/// Names leases to end. It is called every few seconds, and with the requests that do not fit.
pub type Evict = fn(&Worker, &[Request], &Value) -> Vec<Eviction>;

/// Makes the crate a validator, of a [`Check`].
#[macro_export]
macro_rules! validator {
    ($check:expr) => {
        $crate::export!($crate::Rule::Validator($check));
    };
}

/// Makes the crate an arbiter, of a [`Price`] and perhaps an [`Evict`].
#[macro_export]
macro_rules! arbiter {
    ($price:expr) => {
        $crate::export!($crate::Rule::Arbiter($price, None));
    };
    ($price:expr, $evict:expr) => {
        $crate::export!($crate::Rule::Arbiter($price, Some($evict)));
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! export {
    ($rule:expr) => {
        #[no_mangle]
        pub extern "C" fn hypha_v1_buffer(size: usize) -> *mut u8 {
            $crate::buffer(size)
        }

        #[no_mangle]
        pub extern "C" fn hypha_v1_call(size: usize) -> u64 {
            let manifest = include_bytes!(concat!(env!("CARGO_MANIFEST_DIR"), "/plugin.json"));
            $crate::call(size, $rule, manifest)
        }
    };
}

#[doc(hidden)]
#[derive(Clone, Copy)]
pub enum Rule {
    Validator(Check),
    Arbiter(Price, Option<Evict>),
}

#[derive(Default)]
struct Instance {
    call: Vec<u8>,
    reply: Writer,
    settings: Value,
}

thread_local!(static INSTANCE: RefCell<Instance> = RefCell::default());

#[doc(hidden)]
pub fn buffer(size: usize) -> *mut u8 {
    INSTANCE.with(|instance| {
        let call = &mut instance.borrow_mut().call;
        call.resize(size.max(call.len()), 0);
        call.as_mut_ptr()
    })
}

#[doc(hidden)]
pub fn call(size: usize, rule: Rule, manifest: &[u8]) -> u64 {
    INSTANCE.with(|instance| {
        let Instance { call, reply, settings } = &mut *instance.borrow_mut();
        reply.0.clear();
        // The numbers here and below are those of plugin.proto.
        match (fields(&call[..size]).next(), rule) {
            (Some((1, _)), _) => describe(rule, manifest, reply),
            (Some((2, question)), _) => configure(question.bytes, settings, reply),
            (Some((3, question)), Rule::Validator(check)) => validate(question.bytes, check, settings, reply),
            (Some((4, question)), Rule::Arbiter(price, _)) => rank(question.bytes, price, settings, reply),
            (Some((10, question)), Rule::Arbiter(_, Some(rule))) => evict(question.bytes, rule, settings, reply),
            _ => reply.text(1, "the plugin does not implement this call"),
        }
        (reply.0.as_ptr() as u64) << 32 | reply.0.len() as u64
    })
}

fn describe(rule: Rule, manifest: &[u8], reply: &mut Writer) {
    reply.message(2, |description| {
        description.bytes(2, manifest);
        match rule {
            Rule::Validator(_) => description.text(1, "validator"),
            Rule::Arbiter(..) => description.text(1, "arbiter"),
        }
        if let Rule::Arbiter(_, Some(_)) = rule {
            description.text(3, "evict");
        }
    });
}

fn configure(question: &[u8], settings: &mut Value, reply: &mut Writer) {
    let text = fields(question).next().map_or("{}".into(), |(_, field)| field.text());
    match json::parse(&text) {
        Some(value) => *settings = value,
        None => reply.text(1, "its settings are not JSON"),
    }
}

/// A reason is never empty, and is short enough that a batch of them fits in a reply.
fn brief(reason: String) -> String {
    match reason.is_empty() {
        true => "no reason given".into(),
        false => reason.chars().take(500).collect(),
    }
}

fn validate(question: &[u8], check: Check, settings: &Value, reply: &mut Writer) {
    const ACCEPT: &[u8] = &[1 << 3, 1];
    for (_, record) in fields(question).filter(|(number, _)| *number == 1) {
        match check(&Record::read(record.bytes), settings) {
            Ok(()) => reply.bytes(3, ACCEPT),
            Err(reason) => reply.message(3, |verdict| verdict.text(2, &brief(reason))),
        }
    }
}

fn rank(question: &[u8], price: Price, settings: &Value, reply: &mut Writer) {
    let (worker, requests) = Worker::read(question);
    let mut decisions: Vec<_> = requests.iter().map(|r| (r, price(&worker, r, settings))).collect();
    let pay = |decision: &Result<f64, String>| *decision.as_ref().unwrap_or(&-1.0);
    decisions.sort_by(|a, b| pay(&b.1).total_cmp(&pay(&a.1)));
    for (request, outcome) in decisions {
        reply.message(4, |decision| {
            decision.text(1, &request.id);
            match outcome {
                Ok(price) => decision.double(2, price),
                Err(reason) => decision.text(4, &brief(reason)),
            }
        });
    }
}

fn evict(question: &[u8], rule: Evict, settings: &Value, reply: &mut Writer) {
    let (worker, waiting) = Worker::read(question);
    for e in rule(&worker, &waiting, settings) {
        reply.message(9, |eviction| {
            eviction.text(1, &e.lease);
            eviction.text(2, &brief(e.reason));
            eviction.text(3, &e.request.unwrap_or_default());
        });
    }
}
