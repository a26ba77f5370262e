//! Enums that are printed and parsed by the names that serde gives their variants.

macro_rules! display_by_serde {
    ($name:ty) => {
        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                serde::Serialize::serialize(self, f)
            }
        }
    };
}

macro_rules! parse_by_serde {
    ($name:ty) => {
        impl std::str::FromStr for $name {
            type Err = serde::de::value::Error;

            fn from_str(text: &str) -> Result<$name, Self::Err> {
                serde::Deserialize::deserialize(serde::de::IntoDeserializer::into_deserializer(text))
            }
        }
    };
}

pub(crate) use {display_by_serde, parse_by_serde};
