//! SQL values to and from Rust. Each conversion checks the SQL type first.

use std::marker::PhantomData;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid};
use uuid::Uuid;

use crate::model::facts::definitions::Words;
use crate::model::facts::error::{Error, Result, check_limit, invalid};
use crate::model::facts::json;
use crate::model::facts::names::{self, Reference};
use crate::model::facts::records::{AgentKind, KeyKind, OnDenied, TrustKind, WhenNull};
use crate::model::facts::time::{Instant, MICROS_PER_SECOND, Span};
use crate::model::facts::verbs::{Action, Mode, Verbs};
use crate::model::tables::row_lists::{Principals, Spelling};
use crate::pg::sys::nodes::Ptr;
use crate::pg::sys::{lsyscache, memory, rethrow};
use crate::pg::{is_built_in, owned_string};

/// Rust checks no interrupts while it works on one value, so nothing huge is copied in.
const MAX_BYTES: usize = 16 << 20;
/// A copy, and a string that grows by doubling to hold three bytes for each.
const ROOM_PER_BYTE: usize = 8;

pub(in crate::pg) const NO_MODIFIER: i32 = -1;
const TIMES: [Oid; 3] = [pg_sys::TIMESTAMPTZOID, pg_sys::TIMESTAMPOID, pg_sys::DATEOID];
const LISTS: [Oid; 3] = [pg_sys::TEXTARRAYOID, pg_sys::VARCHARARRAYOID, pg_sys::UUIDARRAYOID];
const STRINGS: [Oid; 5] = [pg_sys::TEXTOID, pg_sys::VARCHAROID, pg_sys::JSONBOID, pg_sys::JSONOID, pg_sys::BYTEAOID];

fn check_bytes(bytes: usize, limit: usize) -> Result<()> {
    check_limit(bytes, limit, "bytes in a value").map(|()| memory::require_room(bytes * ROOM_PER_BYTE))
}

/// The type below any domains.
pub(in crate::pg) fn base_type(type_oid: Oid) -> Oid {
    if is_built_in(type_oid) { type_oid } else { lsyscache::getBaseType(type_oid) }
}

/// A datum, or NULL, with its type. It borrows from the call, the row or the node that holds it.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    datum: Option<Datum>,
    type_oid: Oid,
    memory: PhantomData<&'a ()>,
}

impl<'a> Value<'a> {
    pub(in crate::pg) const NULL: Self = Self { datum: None, type_oid: Oid::INVALID, memory: PhantomData };

    /// # Safety
    /// `datum` is of that type, and what it points to lives for `'a`.
    pub(in crate::pg) unsafe fn new(datum: Option<Datum>, type_oid: Oid) -> Self {
        Self { datum, type_oid: base_type(type_oid), memory: PhantomData }
    }

    /// # Safety
    /// `datum` is of that type, which is no domain, and what it points to lives for `'a`.
    #[inline]
    pub(in crate::pg) unsafe fn of_base_type(datum: Option<Datum>, type_oid: Oid) -> Self {
        Self { datum, type_oid, memory: PhantomData }
    }

    pub(in crate::pg) fn of_constant(node: Ptr<'a>) -> Option<Self> {
        let constant = node.cast::<pg_sys::Const>()?.get();
        // SAFETY: a constant's datum has the type that is stored with it, and lasts as long as its node.
        Some(unsafe { Self::new((!constant.constisnull).then_some(constant.constvalue), constant.consttype) })
    }

    pub(in crate::pg) fn datum(self) -> Option<Datum> {
        self.datum
    }

    pub(in crate::pg) fn type_oid(self) -> Oid {
        self.type_oid
    }

    pub fn is_null(self) -> bool {
        self.datum.is_none()
    }

    /// `None` for NULL and for another type.
    #[inline]
    pub fn integer(self) -> Option<i64> {
        match (self.type_oid, self.datum?.value()) {
            (pg_sys::INT2OID, bits) => Some((bits as i16).into()),
            (pg_sys::INT4OID, bits) => Some((bits as i32).into()),
            (pg_sys::INT8OID, bits) => Some(bits as i64),
            _ => None,
        }
    }

    /// `None` for NULL and for another type.
    #[inline]
    pub(in crate::pg) fn as_uuid(self) -> Option<&'a Uuid> {
        // SAFETY: a uuid datum points to its 16 bytes, which is all that a `Uuid` is.
        self.datum.filter(|_| self.type_oid == pg_sys::UUIDOID).map(|datum| unsafe { &*datum.cast_mut_ptr() })
    }

    /// What follows the header, read where it lies and with no call into PostgreSQL. `None` for NULL, for a type with no
    /// header, and for a value that is compressed or stored apart.
    #[inline]
    pub fn inline_bytes(self) -> Option<&'a [u8]> {
        let value = self.varlena()?;
        // SAFETY: the header says what follows it.
        unsafe {
            let is_inline = pgrx::varatt_is_4b_u(value) || (pgrx::varatt_is_1b(value) && !pgrx::varatt_is_1b_e(value));
            is_inline.then(|| pgrx::varlena_to_byte_slice(value))
        }
    }

    #[inline]
    fn varlena(self) -> Option<*mut pg_sys::varlena> {
        let has_header = STRINGS.contains(&self.type_oid) || LISTS.contains(&self.type_oid);
        self.datum.filter(|_| has_header).map(Datum::cast_mut_ptr)
    }

    /// The bytes of a value of one of these types, detoasted if need be.
    pub(super) fn with_bytes<T>(self, types: &[Oid], read: impl FnOnce(&[u8]) -> Result<T>) -> Result<T> {
        let value = self.varlena().filter(|_| types.contains(&self.type_oid)).ok_or_else(|| self.wrong_type())?;
        // SAFETY: the value has a header. A copy is in the current memory context, which outlasts `read`.
        read(unsafe { pgrx::varlena_to_byte_slice(pg_sys::pg_detoast_datum_packed(value)) })
    }

    /// What `->` gives for each field but the last, and `->>` for that, as text. With no field, the value's own text.
    pub fn field_text(self, fields: &[String]) -> Result<Option<String>> {
        let Some((last, before)) = fields.split_last().filter(|_| !self.is_null()) else {
            return self.datum.map(|_| self.iso_text().map_or_else(|| self.to_text(), Ok)).transpose();
        };
        let object = self.datum_of(&[pg_sys::JSONBOID])?;
        // SAFETY: both functions take a jsonb and a text value. The first returns jsonb and the second text, or NULL.
        unsafe {
            let get = |function: unsafe fn(pg_sys::FunctionCallInfo) -> Datum, object, field: &String| {
                pgrx::direct_function_call_as_datum(function, &[Some(object), field.to_datum()])
            };
            let inner = before.iter().try_fold(object, |object, field| get(pg_sys::jsonb_object_field, object, field));
            Value::new(inner.and_then(|object| get(pg_sys::jsonb_object_field_text, object, last)), pg_sys::TEXTOID)
                .get()
        }
    }

    pub fn is_boolean(self) -> bool {
        self.type_oid == pg_sys::BOOLOID
    }

    #[inline]
    pub fn get<T: FromValue>(self) -> Result<T> {
        match self.datum {
            Some(_) => T::from_value(self),
            None => T::from_null().ok_or_else(|| invalid("a required value is NULL")),
        }
    }

    /// As the type's output function prints it.
    pub fn to_text(self) -> Result<String> {
        // The types of keys are printed for row after row, and here without a look at the catalogue.
        match (self.integer(), self.type_oid) {
            (Some(number), _) => Ok(number.to_string()),
            (_, pg_sys::UUIDOID) => self.get::<Uuid>().map(|id| id.to_string()),
            (_, pg_sys::TEXTOID | pg_sys::VARCHAROID) => self.get(),
            _ => self.output(MAX_BYTES),
        }
    }

    /// The same with no limit on its size, for the results of Ambit's own queries. NULL gives no text.
    pub(in crate::pg) fn printed(self) -> String {
        self.output(usize::MAX).unwrap_or_default()
    }

    fn output(self, limit: usize) -> Result<String> {
        let (datum, mut function, mut is_varlena) = (self.datum_of(&[self.type_oid])?, Oid::INVALID, false);
        // SAFETY: the datum goes to its own type's output function, which returns a new C string.
        let printed = unsafe {
            pg_sys::getTypeOutputInfo(self.type_oid, &mut function, &mut is_varlena);
            std::ffi::CStr::from_ptr(pg_sys::OidOutputFunctionCall(function, datum))
        };
        check_bytes(printed.count_bytes(), limit).map(|()| printed.to_string_lossy().into())
    }

    /// For a date or a time. Unlike what an output function prints, this reads back as the same value under any settings.
    fn iso_text(self) -> Option<String> {
        let time = self.datum.filter(|_| TIMES.contains(&self.type_oid))?;
        // SAFETY: these types are passed by value. With no buffer given, the result is a new C string.
        Some(unsafe { owned_string(pg_sys::JsonEncodeDateTime(null_mut(), time, self.type_oid, std::ptr::null())) })
    }

    #[inline]
    fn datum_of(self, types: &[Oid]) -> Result<Datum> {
        self.datum.filter(|_| types.contains(&self.type_oid)).ok_or_else(|| self.wrong_type())
    }

    #[cold]
    fn wrong_type(self) -> Error {
        let name =
            lsyscache::format_type_extended(self.type_oid, NO_MODIFIER, pg_sys::FORMAT_TYPE_ALLOW_INVALID as u16);
        invalid(format!("a value of type {name} does not fit here"))
    }

    fn copied(self, types: &[Oid]) -> Result<Vec<u8>> {
        self.with_bytes(types, |bytes| check_bytes(bytes.len(), MAX_BYTES).map(|()| bytes.to_vec()))
    }

    fn map_elements<T>(self, read: impl Fn(Value) -> Result<T>) -> Result<Vec<T>> {
        let datum = self.datum_of(&LISTS)?;
        let (mut datums, mut nulls, mut count) = (null_mut(), null_mut(), 0);
        // SAFETY: the datum is an array of uuids or of text, which have these lengths and alignments. The two lists that
        // come back have `count` entries, which point into the detoasted array.
        unsafe {
            let array = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
            check_bytes(pgrx::varsize_any(array.cast()), MAX_BYTES)?;
            names::check_list_length(pg_sys::ArrayGetNItems((*array).ndim, array.add(1).cast()) as usize)?;
            let element = (*array).elemtype;
            let (length, align) = if element == pg_sys::UUIDOID { (16, b'c') } else { (-1, b'i') };
            pg_sys::deconstruct_array(array, element, length, false, align as _, &mut datums, &mut nulls, &mut count);
            let value = |index| Value::new((!*nulls.add(index)).then(|| *datums.add(index)), element);
            (0..count as usize).map(value).map(read).collect()
        }
    }
}

pub trait FromValue: Sized {
    /// Never called with NULL.
    fn from_value(value: Value) -> Result<Self>;

    fn from_null() -> Option<Self> {
        None
    }
}

impl<T: FromValue> FromValue for Option<T> {
    #[inline]
    fn from_value(value: Value) -> Result<Self> {
        T::from_value(value).map(Some)
    }

    fn from_null() -> Option<Self> {
        Some(None)
    }
}

/// JSON as text, from a `json`, `jsonb` or `text` value. It is returned as `jsonb`.
pub struct Json(pub String);

impl Json {
    pub fn of(value: impl serde::Serialize) -> Self {
        Self(serde_json::json!(value).to_string())
    }
}

/// Any value, as its type prints it.
pub struct Printed(pub String);

/// An `oid`, a `regrole` or a `regclass`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ObjectId(pub u32);

/// A `regclass` to return.
pub struct TableId(pub u32);

/// From a row's `ctid`: whether the row is in its table, and not still on its way in.
pub struct IsStored(pub bool);

pub struct Bytes(pub Vec<u8>);

macro_rules! from_value {
    ($($type:ty = |$value:ident| $body:expr;)+) => {$(
        impl FromValue for $type {
            #[inline]
            fn from_value($value: Value) -> Result<Self> {
                $body
            }
        }
    )+};
}

from_value! {
    bool = |value| Ok(value.datum_of(&[pg_sys::BOOLOID])?.value() != 0);
    i32 = |value| Ok(value.datum_of(&[pg_sys::INT4OID])?.value() as i32);
    i64 = |value| Ok(value.datum_of(&[pg_sys::INT8OID])?.value() as i64);
    ObjectId = |value| Ok(Self(value.datum_of(&[pg_sys::OIDOID, pg_sys::REGCLASSOID, pg_sys::REGROLEOID])?.value() as u32));
    Instant = |value| Ok(Self(value.datum_of(&[pg_sys::TIMESTAMPTZOID])?.value() as i64));
    Uuid = |value| value.as_uuid().copied().ok_or_else(|| value.wrong_type());
    IsStored = |value| {
        // SAFETY: a tid datum points to this struct.
        Ok(Self(unsafe { *value.datum_of(&[pg_sys::TIDOID])?.cast_mut_ptr::<pg_sys::ItemPointerData>() }.ip_posid != 0))
    };
    Span = |value| {
        // SAFETY: an interval datum points to this struct.
        let interval = unsafe { *value.datum_of(&[pg_sys::INTERVALOID])?.cast_mut_ptr::<pg_sys::Interval>() };
        let days = i64::from(interval.month) * 30 + i64::from(interval.day);
        Ok(Self(days.saturating_mul(86_400 * MICROS_PER_SECOND).saturating_add(interval.time)))
    };
    Bytes = |value| value.copied(&[pg_sys::BYTEAOID]).map(Self);
    String = |value| Self::from_utf8(value.copied(&[pg_sys::TEXTOID, pg_sys::VARCHAROID, pg_sys::JSONOID])?)
        .map_err(|_| invalid("the text is not valid UTF-8"));
    Printed = |value| value.to_text().map(Self);
    Action = |value| Self::parse(&value.get::<String>()?);
    AgentKind = |value| Self::parse(&value.get::<String>()?);
    KeyKind = |value| Self::parse(&value.get::<String>()?);
    OnDenied = |value| Self::parse(&value.get::<String>()?);
    WhenNull = |value| Self::parse(&value.get::<String>()?);
    TrustKind = |value| Self::parse(&value.get::<String>()?);
    Json = |value| {
        let text = if value.type_oid == pg_sys::JSONBOID { value.to_text()? } else { value.get()? };
        memory::require_room(json::room_to_parse(&text));
        Ok(Self(text))
    };
    Reference = |value| match value.type_oid {
        pg_sys::UUIDOID => value.get().map(Self::Id),
        _ => value.get().map(Self::Text),
    };
    Mode = |value| match value.type_oid {
        pg_sys::INT4OID => Self::from_number(value.get::<i32>()?.into()),
        _ => Self::parse(&value.get::<String>()?),
    };
    Verbs = |value| match value.type_oid {
        pg_sys::TEXTARRAYOID => Self::parse_list(&value.get::<Vec<String>>()?),
        _ => Self::parse(&value.get::<String>()?),
    };
    Words = |value| match value.get::<String>() {
        Ok(text) if text.trim_start().starts_with('{') => {
            let (datum, type_oid) = (from_text(&text, pg_sys::TEXTARRAYOID, NO_MODIFIER), pg_sys::TEXTARRAYOID);
            Value { datum: Some(datum), type_oid, memory: PhantomData }.get()
        }
        Ok(text) => Self::split(&[text]),
        Err(_) => Self::split(&value.get::<Vec<String>>()?),
    };
}

impl<T: FromValue> FromValue for Vec<T> {
    fn from_value(value: Value) -> Result<Self> {
        value.map_elements(|element| match element.datum {
            None => T::from_null().ok_or_else(|| invalid("a list cannot hold NULL")),
            Some(_) => element.get(),
        })
    }
}

impl FromValue for Principals {
    fn from_value(value: Value) -> Result<Self> {
        let by_id = [pg_sys::UUIDOID, pg_sys::UUIDARRAYOID].contains(&value.type_oid);
        let spelling = if by_id { Spelling::Id } else { Spelling::Name };
        let entry = |value: Value| value.as_uuid().map_or_else(|| value.get(), |id| Ok(Some(id.to_string())));
        let entries = if LISTS.contains(&value.type_oid) { value.map_elements(entry)? } else { vec![entry(value)?] };
        Ok(Self { spelling, entries: entries.into_iter().flatten().collect() })
    }

    fn from_null() -> Option<Self> {
        Some(Self::default())
    }
}

/// The function that a name, with its argument types or without, stands for on the caller's search path.
pub fn function_named(name: &str) -> ObjectId {
    let type_oid = if name.trim_end().ends_with(')') { pg_sys::REGPROCEDUREOID } else { pg_sys::REGPROCOID };
    ObjectId(from_text(name, type_oid, NO_MODIFIER).value() as u32)
}

/// Runs a type's input function. The modifier is a column's, such as the 5 of `varchar(5)`.
pub(in crate::pg) fn from_text(text: &str, type_oid: Oid, modifier: i32) -> Datum {
    let text = std::ffi::CString::new(text.replace('\0', "")).unwrap_or_default();
    let (mut function, mut parameter) = (Oid::INVALID, Oid::INVALID);
    // SAFETY: an input function reads a C string, and returns a new datum of its type or raises.
    unsafe {
        pg_sys::getTypeInputInfo(type_oid, &mut function, &mut parameter);
        rethrow::faithfully(|| rethrow::OidInputFunctionCall(function, text.as_ptr().cast_mut(), parameter, modifier))
    }
}

/// # Safety
/// `to_datum` gives NULL, or a datum of that type which lasts as long as the current memory context.
pub unsafe trait ToValue {
    fn type_oid(&self) -> Oid;
    fn to_datum(&self) -> Option<Datum>;
}

macro_rules! to_value {
    ($($type:ty as $oid:ident = |$value:ident| $datum:expr;)+) => {$(
        to_value!(@impl $type, $oid, $value, $datum.into());
        to_value!(@impl Option<$type>, $oid, $value, $value.as_ref()?.to_datum());
    )+};
    (@impl $type:ty, $oid:ident, $value:ident, $datum:expr) => {
        // SAFETY: each line of the list below makes a new datum of the type that it names.
        unsafe impl ToValue for $type {
            fn type_oid(&self) -> Oid {
                pg_sys::$oid
            }

            fn to_datum(&self) -> Option<Datum> {
                let $value = self;
                $datum
            }
        }
    };
}

to_value! {
    () as VOIDOID = |_nothing| Datum::from(0);
    bool as BOOLOID = |value| Datum::from(*value);
    i32 as INT4OID = |value| Datum::from(*value);
    i64 as INT8OID = |value| Datum::from(*value);
    TableId as REGCLASSOID = |value| Datum::from(value.0);
    Mode as INT4OID = |value| Datum::from(value.number());
    ObjectId as OIDOID = |value| Datum::from(value.0);
    Instant as TIMESTAMPTZOID = |value| Datum::from(value.0);
    Uuid as UUIDOID = |value| pgrx::IntoDatum::into_datum(pgrx::Uuid::from_bytes(*value.as_bytes()));
    &str as TEXTOID = |value| pgrx::IntoDatum::into_datum(*value);
    String as TEXTOID = |value| pgrx::IntoDatum::into_datum(value.as_str());
    Bytes as BYTEAOID = |value| pgrx::IntoDatum::into_datum(value.0.as_slice());
    Json as JSONBOID = |value| from_text(&value.0, pg_sys::JSONBOID, NO_MODIFIER);
    Verbs as TEXTARRAYOID = |value| value.names().to_datum();
    // SAFETY: the elements are text.
    Vec<String> as TEXTARRAYOID = |texts| unsafe { array(texts.iter().filter_map(ToValue::to_datum), pg_sys::TEXTOID) };
    // SAFETY: a uuid datum is the address of its bytes.
    Vec<Uuid> as UUIDARRAYOID = |ids| unsafe { array(ids.iter().map(|id| id.as_bytes().as_ptr().into()), pg_sys::UUIDOID) };
}

/// # Safety
/// The datums are live, and of the element's type.
pub(super) unsafe fn array(elements: impl Iterator<Item = Datum>, element: Oid) -> Datum {
    let mut datums: Vec<Datum> = elements.collect();
    let count = i32::try_from(datums.len()).expect("an array has fewer than 2^31 elements");
    let (mut length, mut is_by_value, mut align) = (0, false, 0);
    // SAFETY: the list has `count` datums of the element type, which are copied.
    unsafe {
        pg_sys::get_typlenbyvalalign(element, &mut length, &mut is_by_value, &mut align);
        pg_sys::construct_array(datums.as_mut_ptr(), count, element, length.into(), is_by_value, align).into()
    }
}

/// A time as PostgreSQL writes it in JSON.
pub fn iso_time(time: Instant) -> String {
    Value { datum: time.to_datum(), type_oid: time.type_oid(), memory: PhantomData }.iso_text().unwrap_or_default()
}

pub(in crate::pg) fn split_nulls(values: &[&dyn ToValue]) -> (Vec<Datum>, Vec<bool>) {
    values.iter().map(|value| value.to_datum()).map(|datum| (datum.unwrap_or(Datum::null()), datum.is_none())).unzip()
}
