//! The conversion between the model and the frozen types, and the macros that declare those.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use relux_model::ids::{Instance, Lease, RunKey};
use relux_model::{Digest, RelPath};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::CodecError;
use crate::messages;

/// A type of the model that has a frozen counterpart in version 1.
pub trait Freeze: Sized {
    /// The counterpart, whose postcard goes on the wire.
    type Frozen: Serialize + DeserializeOwned;

    /// Converts from the model.
    fn freeze(&self) -> Result<Self::Frozen, CodecError>;

    /// Converts to the model.
    fn thaw(frozen: Self::Frozen) -> Result<Self, CodecError>;
}

/// Declares frozen structs, each converted field by field to and from a struct of the model.
macro_rules! frozen_structs {
    ($(
        $name:ident for $model:ty { $($field:ident: $type:ty),* $(,)? }
        $(lacks { $($lacked:ident = $implied:expr),* $(,)? })?;
    )*) => {$(
        #[derive(serde::Serialize, serde::Deserialize)]
        pub struct $name { $($field: $type),* }

        impl Freeze for $model {
            type Frozen = $name;

            fn freeze(&self) -> Result<$name, CodecError> {
                Ok($name { $($field: self.$field.freeze()?),* })
            }

            fn thaw(frozen: $name) -> Result<Self, CodecError> {
                Ok(Self {
                    $($field: Freeze::thaw(frozen.$field)?,)*
                    $($($lacked: $implied,)*)?
                })
            }
        }
    )*};
}

/// Declares frozen enums, each converted variant by variant to and from an enum of the model.
macro_rules! frozen_enums {
    ($(
        $name:ident for $model:ty {$(
            $variant:ident
            $(($value:ident: $value_type:ty))?
            $({ $($field:ident: $type:ty),* $(,)? } $(lacks { $($lacked:ident = $implied:expr),* })?)?
        ),* $(,)?}
        $(instead { $($newer:pat => $older:expr),* $(,)? })?;
    )*) => {$(
        #[derive(serde::Serialize, serde::Deserialize)]
        pub enum $name { $($variant $(($value_type))? $({ $($field: $type),* })?),* }

        impl Freeze for $model {
            type Frozen = $name;

            fn freeze(&self) -> Result<$name, CodecError> {
                Ok(match self {
                    $(Self::$variant $(($value))? $({ $($field,)* $($($lacked: _,)*)? })? => {
                        $name::$variant $(($value.freeze()?))? $({ $($field: $field.freeze()?),* })?
                    })*
                    $($($newer => $older,)*)?
                })
            }

            fn thaw(frozen: $name) -> Result<Self, CodecError> {
                Ok(match frozen {$(
                    $name::$variant $(($value))? $({ $($field),* })? => {
                        Self::$variant $((Freeze::thaw($value)?))? $({
                            $($field: Freeze::thaw($field)?,)*
                            $($($lacked: $implied,)*)?
                        })?
                    }
                )*})
            }
        }
    )*};
}

pub(super) use {frozen_enums, frozen_structs};

/// For the standard library's types, whose postcard cannot change.
macro_rules! unchanged {
    ($($type:ty),*) => {$(
        impl Freeze for $type {
            type Frozen = Self;

            fn freeze(&self) -> Result<Self, CodecError> {
                Ok(Clone::clone(self))
            }

            fn thaw(frozen: Self) -> Result<Self, CodecError> {
                Ok(frozen)
            }
        }
    )*};
}

unchanged! { (), bool, u8, u16, u32, u64, usize, i32, String, OsString, Duration }

/// For the model's types that only wrap a value.
macro_rules! unwrapped {
    ($($model:ty => $inner:ty),*) => {$(
        impl Freeze for $model {
            type Frozen = $inner;

            fn freeze(&self) -> Result<$inner, CodecError> {
                Ok(self.0)
            }

            fn thaw(frozen: $inner) -> Result<Self, CodecError> {
                Ok(Self(frozen))
            }
        }
    )*};
}

unwrapped! { RunKey => u64, Lease => u64, Instance => u64, Digest => [u8; 32] }

macro_rules! tuple {
    ($($index:tt: $item:ident),*) => {
        impl<$($item: Freeze),*> Freeze for ($($item),*) {
            type Frozen = ($($item::Frozen),*);

            fn freeze(&self) -> Result<Self::Frozen, CodecError> {
                Ok(($(self.$index.freeze()?),*))
            }

            fn thaw(frozen: Self::Frozen) -> Result<Self, CodecError> {
                Ok(($($item::thaw(frozen.$index)?),*))
            }
        }
    };
}

tuple! { 0: A, 1: B }
tuple! { 0: A, 1: B, 2: C, 3: D }

impl Freeze for RelPath {
    type Frozen = Vec<u8>;

    fn freeze(&self) -> Result<Vec<u8>, CodecError> {
        Ok(self.as_path().as_os_str().as_bytes().to_vec())
    }

    fn thaw(frozen: Vec<u8>) -> Result<Self, CodecError> {
        messages::checked_path(&frozen)
    }
}

impl<T: Freeze> Freeze for Box<T> {
    type Frozen = Box<T::Frozen>;

    fn freeze(&self) -> Result<Self::Frozen, CodecError> {
        T::freeze(self).map(Box::new)
    }

    fn thaw(frozen: Self::Frozen) -> Result<Self, CodecError> {
        T::thaw(*frozen).map(Box::new)
    }
}

impl<T: Freeze> Freeze for Option<T> {
    type Frozen = Option<T::Frozen>;

    fn freeze(&self) -> Result<Self::Frozen, CodecError> {
        self.as_ref().map(T::freeze).transpose()
    }

    fn thaw(frozen: Self::Frozen) -> Result<Self, CodecError> {
        frozen.map(T::thaw).transpose()
    }
}

impl<T: Freeze> Freeze for Result<T, String> {
    type Frozen = Result<T::Frozen, String>;

    fn freeze(&self) -> Result<Self::Frozen, CodecError> {
        Ok(match self {
            Ok(value) => Ok(value.freeze()?),
            Err(refusal) => Err(refusal.clone()),
        })
    }

    fn thaw(frozen: Self::Frozen) -> Result<Self, CodecError> {
        Ok(match frozen {
            Ok(value) => Ok(T::thaw(value)?),
            Err(refusal) => Err(refusal),
        })
    }
}

impl<T: Freeze> Freeze for Vec<T> {
    type Frozen = Vec<T::Frozen>;

    fn freeze(&self) -> Result<Self::Frozen, CodecError> {
        self.iter().map(T::freeze).collect()
    }

    fn thaw(frozen: Self::Frozen) -> Result<Self, CodecError> {
        frozen.into_iter().map(T::thaw).collect()
    }
}

impl<T: Freeze + Ord> Freeze for BTreeSet<T> {
    type Frozen = Vec<T::Frozen>;

    fn freeze(&self) -> Result<Self::Frozen, CodecError> {
        self.iter().map(T::freeze).collect()
    }

    fn thaw(frozen: Self::Frozen) -> Result<Self, CodecError> {
        frozen.into_iter().map(T::thaw).collect()
    }
}
