//! How values become bytes in version 2, and the macros that list a type's fields and kinds.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::Duration;

use relux_model::ids::{Instance, Lease, RunKey};
use relux_model::{Digest, RelPath};

use crate::error::CodecError;
use crate::messages;

/// The most items that room is made for on a peer's word alone.
const MAX_RESERVED: usize = 1024;

/// A length below this takes one byte in postcard.
const ONE_BYTE_LENGTH: usize = 0x80;

/// The most bytes that a length takes in postcard.
const MAX_LENGTH_BYTES: usize = 10;

/// A type that has a layout in version 2.
pub trait Layout: Sized {
    /// Appends the value's bytes to `out`.
    fn write(&self, out: &mut Vec<u8>) -> Result<(), CodecError>;

    /// Reads a value from the start of `input`, and moves `input` past it.
    fn read(input: &mut &[u8]) -> Result<Self, CodecError>;
}

/// Writes the length of what `write_fields` appends, and then that.
pub(super) fn write_record(
    out: &mut Vec<u8>,
    write_fields: impl FnOnce(&mut Vec<u8>) -> Result<(), CodecError>,
) -> Result<(), CodecError> {
    // Most records are short, so one byte is left for the length.
    let start = out.len();
    out.push(0);
    write_fields(out)?;

    let length = out.len() - start - 1;
    if length < ONE_BYTE_LENGTH {
        out[start] = length as u8;
    } else {
        let mut buffer = [0; MAX_LENGTH_BYTES];
        let encoded = postcard::to_slice(&length, &mut buffer)?;
        out.splice(start..=start, encoded.iter().copied());
    }
    Ok(())
}

/// Takes a length and that many bytes from `input`, and returns the bytes.
pub(super) fn read_record<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], CodecError> {
    let (record, rest) = postcard::take_from_bytes(input)?;
    *input = rest;
    Ok(record)
}

fn write_bytes(out: &mut Vec<u8>, bytes: &[u8]) -> Result<(), CodecError> {
    bytes.len().write(out)?;
    out.extend_from_slice(bytes);
    Ok(())
}

/// Writes the fields of a record. It leaves out those at the end that have the value which a reader
/// implies, so that a message which uses nothing new keeps its old bytes.
pub(super) struct FieldWriter<'a> {
    out: &'a mut Vec<u8>,
    /// The end of the last field that a reader cannot do without.
    needed: usize,
}

impl<'a> FieldWriter<'a> {
    pub fn new(out: &'a mut Vec<u8>) -> Self {
        let needed = out.len();
        Self { out, needed }
    }

    pub fn add<T: Layout>(&mut self, value: &T, is_implied: bool) -> Result<(), CodecError> {
        value.write(self.out)?;
        if !is_implied {
            self.needed = self.out.len();
        }
        Ok(())
    }

    pub fn finish(self) {
        self.out.truncate(self.needed);
    }
}

/// Reads the next field of a record. One that was added later is missing from an older peer's.
macro_rules! read_field {
    ($record:ident, $type:ty) => {
        <$type as Layout>::read(&mut $record)?
    };
    ($record:ident, $type:ty, $implied:expr) => {
        if $record.is_empty() {
            $implied
        } else {
            <$type as Layout>::read(&mut $record)?
        }
    };
}

/// Lays structs out as records. `then` names a function that corrects a value once it is read.
macro_rules! records {
    ($(
        $model:ty { $($field:ident: $type:ty $(= $implied:expr)?),* $(,)? } $(then $correct:path)?;
    )*) => {$(
        impl Layout for $model {
            fn write(&self, out: &mut Vec<u8>) -> Result<(), CodecError> {
                $crate::v2::layout::write_record(out, |out| {
                    let mut fields = $crate::v2::layout::FieldWriter::new(out);
                    $(fields.add::<$type>(&self.$field, false $(|| self.$field == $implied)?)?;)*
                    fields.finish();
                    Ok(())
                })
            }

            fn read(input: &mut &[u8]) -> Result<Self, CodecError> {
                let mut record = $crate::v2::layout::read_record(input)?;
                let value = Self {
                    $($field: $crate::v2::layout::read_field!(record, $type $(, $implied)?),)*
                };
                $(let value = $correct(value);)?
                Ok(value)
            }
        }
    )*};
}

/// Lays enums out as a kind and a record. `unknown` gives the result for any other kind.
macro_rules! kinds {
    ($(
        $model:ty {
            $(
                $number:literal => $variant:ident
                $(($value:ident: $value_type:ty))?
                $({ $($field:ident: $type:ty $(= $implied:expr)?),* $(,)? })?,
            )*
            unknown($kind:pat) => $unknown:expr $(,)?
        };
    )*) => {$(
        #[allow(unused_mut, unused_variables, reason = "some kinds have no fields")]
        impl Layout for $model {
            fn write(&self, out: &mut Vec<u8>) -> Result<(), CodecError> {
                match self {$(
                    Self::$variant $(($value))? $({ $($field),* })? => {
                        u32::write(&$number, out)?;
                        $crate::v2::layout::write_record(out, |out| {
                            $(<$value_type as Layout>::write($value, out)?;)?
                            $($(<$type as Layout>::write($field, out)?;)*)?
                            Ok(())
                        })
                    }
                )*}
            }

            fn read(input: &mut &[u8]) -> Result<Self, CodecError> {
                let kind = u32::read(input)?;
                let mut record = $crate::v2::layout::read_record(input)?;
                match kind {
                    $($number => Ok(Self::$variant
                        $((<$value_type as Layout>::read(&mut record)?))?
                        $({$(
                            $field: $crate::v2::layout::read_field!(record, $type $(, $implied)?)
                        ),*})?
                    ),)*
                    $kind => $unknown,
                }
            }
        }
    )*};
}

pub(super) use {kinds, read_field, records};

/// For the types that are plain postcard.
macro_rules! plain {
    ($($type:ty),*) => {$(
        impl Layout for $type {
            fn write(&self, out: &mut Vec<u8>) -> Result<(), CodecError> {
                postcard::to_io(self, out)?;
                Ok(())
            }

            fn read(input: &mut &[u8]) -> Result<Self, CodecError> {
                let (value, rest) = postcard::take_from_bytes(input)?;
                *input = rest;
                Ok(value)
            }
        }
    )*};
}

plain! { (), bool, u32, u64, usize, i32, String, Duration, [u8; 32] }

/// For the model's types that only wrap a value.
macro_rules! unwrapped {
    ($($model:ty => $inner:ty),*) => {$(
        impl Layout for $model {
            fn write(&self, out: &mut Vec<u8>) -> Result<(), CodecError> {
                self.0.write(out)
            }

            fn read(input: &mut &[u8]) -> Result<Self, CodecError> {
                <$inner>::read(input).map(Self)
            }
        }
    )*};
}

unwrapped! { RunKey => u64, Lease => u64, Instance => u64, Digest => [u8; 32] }

/// A tuple is its items and no more, so it cannot grow.
macro_rules! tuple {
    ($($index:tt: $item:ident),*) => {
        impl<$($item: Layout),*> Layout for ($($item),*) {
            fn write(&self, out: &mut Vec<u8>) -> Result<(), CodecError> {
                $(self.$index.write(out)?;)*
                Ok(())
            }

            fn read(input: &mut &[u8]) -> Result<Self, CodecError> {
                Ok(($($item::read(input)?),*))
            }
        }
    };
}

tuple! { 0: A, 1: B }
tuple! { 0: A, 1: B, 2: C, 3: D }

impl Layout for RelPath {
    fn write(&self, out: &mut Vec<u8>) -> Result<(), CodecError> {
        write_bytes(out, self.as_path().as_os_str().as_bytes())
    }

    fn read(input: &mut &[u8]) -> Result<Self, CodecError> {
        messages::checked_path(read_record(input)?)
    }
}

impl Layout for OsString {
    fn write(&self, out: &mut Vec<u8>) -> Result<(), CodecError> {
        write_bytes(out, self.as_bytes())
    }

    fn read(input: &mut &[u8]) -> Result<Self, CodecError> {
        Ok(Self::from_vec(read_record(input)?.to_vec()))
    }
}

impl<T: Layout> Layout for Box<T> {
    fn write(&self, out: &mut Vec<u8>) -> Result<(), CodecError> {
        T::write(self, out)
    }

    fn read(input: &mut &[u8]) -> Result<Self, CodecError> {
        T::read(input).map(Box::new)
    }
}

impl<T: Layout> Layout for Option<T> {
    fn write(&self, out: &mut Vec<u8>) -> Result<(), CodecError> {
        out.push(u8::from(self.is_some()));
        match self {
            Some(value) => value.write(out),
            None => Ok(()),
        }
    }

    fn read(input: &mut &[u8]) -> Result<Self, CodecError> {
        let is_some = bool::read(input)?;
        is_some.then(|| T::read(input)).transpose()
    }
}

impl<T: Layout> Layout for Result<T, String> {
    fn write(&self, out: &mut Vec<u8>) -> Result<(), CodecError> {
        out.push(u8::from(self.is_err()));
        match self {
            Ok(value) => value.write(out),
            Err(refusal) => refusal.write(out),
        }
    }

    fn read(input: &mut &[u8]) -> Result<Self, CodecError> {
        let is_refusal = bool::read(input)?;
        if is_refusal {
            String::read(input).map(Err)
        } else {
            T::read(input).map(Ok)
        }
    }
}

impl<T: Layout> Layout for Vec<T> {
    fn write(&self, out: &mut Vec<u8>) -> Result<(), CodecError> {
        write_list(out, self.iter())
    }

    fn read(input: &mut &[u8]) -> Result<Self, CodecError> {
        let count = usize::read(input)?;
        // Each item takes a byte at least.
        if count > input.len() {
            return Err(postcard::Error::DeserializeUnexpectedEnd.into());
        }
        let mut items = Vec::with_capacity(count.min(MAX_RESERVED));
        for _ in 0..count {
            items.push(T::read(input)?);
        }
        Ok(items)
    }
}

impl<T: Layout + Ord> Layout for BTreeSet<T> {
    fn write(&self, out: &mut Vec<u8>) -> Result<(), CodecError> {
        write_list(out, self.iter())
    }

    fn read(input: &mut &[u8]) -> Result<Self, CodecError> {
        Vec::read(input).map(Self::from_iter)
    }
}

fn write_list<'a, T: Layout + 'a>(
    out: &mut Vec<u8>,
    items: impl ExactSizeIterator<Item = &'a T>,
) -> Result<(), CodecError> {
    items.len().write(out)?;
    for item in items {
        item.write(out)?;
    }
    Ok(())
}
