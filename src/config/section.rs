//! [`section!`] declares a section of the settings, so that a setting is written down once.

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use super::keys::Key;
use super::values::Value;

/// Makes a serde struct, and the [`Key`] of each of its fields. A field is written
/// `name: Type = "default" => reloads,` where the last two parts may be left out.
///
/// The type is a [`Value`] or another section. `reloads` says that the proxy applies a change without a
/// restart. The fields under `derived` are no settings: the section's `finish` fills them.
macro_rules! section {
    (
        $(#[$attribute:meta])*
        $visibility:vis struct $section:ident {
            $($(#[$doc:meta])* $name:ident: $type:ty $(= $default:literal)? $(=> $flag:ident)?,)*
        }
        $(derived { $($(#[$derived_doc:meta])* $derived:ident: $derived_type:ty,)* })?
    ) => {
        $(#[$attribute])*
        #[derive(Default, serde::Deserialize)]
        #[serde(default, deny_unknown_fields)]
        $visibility struct $section {
            $(
                $(#[$doc])*
                #[serde(deserialize_with = "super::section::Field::extract")]
                pub $name: $type,
            )*
            $($($(#[$derived_doc])* #[serde(skip)] pub $derived: $derived_type,)*)?
        }

        impl super::section::Field for $section {
            fn keys(section: super::keys::Key) -> Vec<super::keys::Key> {
                let field = |name| super::keys::Key::new(format!("{}.{name}", section.name));
                let keys = [$(
                    <$type as super::section::Field>::keys(field(stringify!($name))$(.default($default))?$(.$flag())?)
                ),*];
                keys.into_iter().flatten().collect()
            }

            fn extract<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                serde::Deserialize::deserialize(from)
            }
        }
    };
}
pub(super) use section;

/// What a section is made of: values, and sections such as `tls`.
pub(super) trait Field: Sized {
    /// The settings that a field of this type stands for.
    fn keys(field: Key) -> Vec<Key>;

    fn extract<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error>;
}

impl<T: Value + Default> Field for T {
    fn keys(field: Key) -> Vec<Key> {
        vec![field.of_kind(T::KIND)]
    }

    fn extract<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let text = Option::<String>::deserialize(from)?;
        text.map_or_else(|| Ok(T::default()), |text| T::parse(&text).map_err(D::Error::custom))
    }
}
