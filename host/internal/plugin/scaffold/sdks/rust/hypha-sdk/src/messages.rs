//! What a host tells a plugin. Prices are per hour, and times are microseconds since 1970.

use std::borrow::Cow;
use std::time::Duration;

use crate::protobuf::{fields, Field};
use crate::{msgpack, Value};

/// Declares a struct and its reader, from each field's number and how to convert it.
macro_rules! message {
    ($(#[$doc:meta])* $name:ident $(<$life:lifetime>)? {
        $($(#[$about:meta])* $number:literal $field:ident: $kind:ty = $convert:expr,)*
    }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, Default)]
        pub struct $name $(<$life>)? {
            $($(#[$about])* pub $field: $kind,)*
        }

        impl $(<$life>)? $name $(<$life>)? {
            pub(crate) fn read(data: &$($life)? [u8]) -> Self {
                let mut message = Self::default();
                for (number, field) in fields(data) {
                    match number {
                        $($number => message.$field = $convert(&field),)*
                        _ => {}
                    }
                }
                message
            }
        }
    };
}

fn int(field: &Field) -> i64 {
    field.int
}

fn flag(field: &Field) -> bool {
    field.int != 0
}

fn string(field: &Field) -> String {
    field.text().into_owned()
}

fn bytes<'a>(field: &Field<'a>) -> &'a [u8] {
    field.bytes
}

fn resources(field: &Field) -> Resources {
    Resources::read(field.bytes)
}

message! {
    /// An amount of a machine.
    Resources {
        1 cpu: f64 = Field::double,
        /// In bytes.
        2 memory: i64 = int,
        3 gpu: i64 = int,
        /// In bytes, on each device.
        4 gpu_memory: i64 = int,
    }
}

message! {
    /// Asks a worker to take one role in a job.
    Request {
        1 id: String = string,
        /// A peer id.
        2 scheduler: String = string,
        3 job: String = string,
        4 role: String = string,
        5 executor: String = string,
        6 resources: Resources = resources,
        7 bid: f64 = Field::double,
        /// Empty unless it counts for access.
        8 scheduler_name: String = string,
    }
}

message! {
    /// A part of the worker that a job holds.
    Lease {
        1 id: String = string,
        2 scheduler: String = string,
        3 scheduler_name: String = string,
        4 job: String = string,
        5 role: String = string,
        6 resources: Resources = resources,
        7 price: f64 = Field::double,
        8 started: i64 = int,
        /// It has been ended already.
        9 draining: bool = flag,
    }
}

message! {
    /// What one scheduler has leased, in core-hours.
    Use {
        1 scheduler: String = string,
        /// Since local midnight.
        2 today: f64 = Field::double,
        3 week: f64 = Field::double,
    }
}

message! {
    /// Summarises a trainer's delta.
    Update {
        1 job: String = string,
        2 round: i64 = int,
        3 samples: i64 = int,
        4 norm: f64 = Field::double,
    }
}

message! {
    /// One thing to validate. Its subject says which fields are set.
    Record<'a> {
        /// "record", "request" or "update".
        1 subject: Cow<'a, str> = Field::text,
        /// A peer id, but not always the writer's: rules on who may write go by `owner`.
        2 sender: Cow<'a, str> = Field::text,
        3 key: Cow<'a, str> = Field::text,
        /// MessagePack.
        4 subkey: &'a [u8] = bytes,
        /// MessagePack; see `decode`.
        5 value: &'a [u8] = bytes,
        6 expires: i64 = int,
        7 request: Option<Box<Request>> = |field: &Field| Some(Request::read(field.bytes).into()),
        8 update: Option<Box<Update>> = |field: &Field| Some(Update::read(field.bytes).into()),
        /// It was found by a read, and is not being stored.
        9 read: bool = flag,
        /// The peer id whose signature the host has verified. Empty unless the record is owned.
        10 owner: Cow<'a, str> = Field::text,
    }
}

impl Record<'_> {
    /// Returns the value. One that JSON could not hold is an error.
    pub fn decode(&self) -> Result<Value, String> {
        msgpack::decode(self.value, 0).map_err(|why| format!("it is not MessagePack that JSON could hold: {why}"))
    }
}

/// Ends a lease. Its task drains, and does not count as failed.
#[derive(Clone, Debug, Default)]
pub struct Eviction {
    pub lease: String,
    /// The job's owner reads this.
    pub reason: String,
    /// A waiting request's id: the lease then ends only once the offer for that is accepted.
    pub request: Option<String>,
}

/// The machine that an arbiter sells.
#[derive(Clone, Debug, Default)]
pub struct Worker {
    pub total: Resources,
    pub free: Resources,
    /// The operator's `--price`, per core-hour.
    pub price: f64,
    pub now: i64,
    pub utc_offset_seconds: i64,
    pub leases: Vec<Lease>,
    pub used: Vec<Use>,
    /// The cores that the owner's own programs use.
    pub own_load: f64,
    /// How long that has been under half a core.
    pub quiet: Duration,
}

impl Worker {
    /// Returns the hour of the day in the host's time zone.
    pub fn hour(&self) -> i64 {
        (self.now / 1_000_000 + self.utc_offset_seconds).rem_euclid(86_400) / 3600
    }

    pub(crate) fn read(data: &[u8]) -> (Self, Vec<Request>) {
        let (mut worker, mut requests) = (Self::default(), Vec::new());
        for (number, field) in fields(data) {
            match number {
                1 => worker.total = resources(&field),
                2 => worker.free = resources(&field),
                3 => worker.price = field.double(),
                4 => worker.now = field.int,
                5 => worker.utc_offset_seconds = (field.int >> 1) ^ -(field.int & 1),
                6 => requests.push(Request::read(field.bytes)),
                7 => worker.leases.push(Lease::read(field.bytes)),
                8 => worker.used.push(Use::read(field.bytes)),
                9 => worker.own_load = field.double(),
                10 => worker.quiet = Duration::from_nanos(field.int as u64),
                _ => {}
            }
        }
        (worker, requests)
    }
}
