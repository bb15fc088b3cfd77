//! TOML, with a line for every mistake.

use std::fmt::Display;

use ringport_wire::{Error, Result};
use toml::de::{DeTable, DeValue};

use crate::data::{Number, Object, Tree, Type, invalid, json};
use crate::plan::Line;

/// The name of a TOML text and where its lines end, to say where a mistake is.
pub(super) struct Document {
    name: String,
    line_ends: Vec<usize>,
}

impl Document {
    pub(super) fn new(name: String, text: &str) -> Self {
        Self { name, line_ends: text.match_indices('\n').map(|found| found.0).collect() }
    }

    /// The keys at the top of `text`, which `table` is made to hold.
    pub(super) fn parse<'a, 't: 'a>(
        &'a self,
        text: &'t str,
        table: &'a mut Option<DeValue<'t>>,
    ) -> Result<Field<'a>> {
        let parsed = DeTable::parse(text).map_err(|error| {
            let line = self.line(error.span().map_or(0, |span| span.start));
            // A no-break space or a curly quote looks like the real thing.
            let written = text.lines().nth(line.0 as usize - 1).unwrap_or_default();
            let odd = written.chars().find(|c| !c.is_ascii() && !c.is_alphanumeric());
            let hint = odd.map(|c| format!("; the line has `{c}` (U+{:04X})", u32::from(c)));
            let (cause, hint) = (error.message(), hint.unwrap_or_default());
            self.locate(line, invalid(format!("this is not TOML: {cause}{hint}")))
        })?;
        let value = table.insert(DeValue::Table(parsed.into_inner()));
        Ok(Field { document: self, key: "", offset: 0, value })
    }

    fn line(&self, offset: usize) -> Line {
        Line(1 + self.line_ends.partition_point(|&end| end < offset) as u32)
    }

    fn locate(&self, line: Line, error: Error) -> Error {
        error.context(format!("{}, line {}", self.name, line.0))
    }
}

/// A key and its value.
#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    document: &'a Document,
    pub(super) offset: usize,
    pub(super) key: &'a str,
    pub(super) value: &'a DeValue<'a>,
}

impl<'a> Field<'a> {
    pub(super) fn line(&self) -> Line {
        self.document.line(self.offset)
    }

    pub(super) fn locate(&self, error: Error) -> Error {
        self.document.locate(self.line(), error)
    }

    pub(super) fn mistake(&self, message: impl Display) -> Error {
        self.locate(invalid(message.to_string()))
    }

    /// The mistake of a value that is not `wanted`.
    pub(super) fn wrong_type(&self, wanted: &str) -> Error {
        let (key, found) = (self.key, self.value.type_str());
        self.mistake(format_args!("`{key:.200}` takes {wanted}, in place of this {found}"))
    }

    pub(super) fn text(&self) -> Result<&'a str> {
        self.value.as_str().ok_or_else(|| self.wrong_type("text in quotes"))
    }

    pub(super) fn kind(&self) -> Result<Type> {
        self.text()?.parse().map_err(|error| self.locate(error))
    }

    /// A string, or a number or boolean as it is written.
    pub(super) fn word(&self) -> Result<String> {
        match self.value {
            DeValue::Float(number) => Ok(number.as_str().into()),
            DeValue::Integer(_) | DeValue::Boolean(_) => Ok(json::compact(&self.tree()?)),
            _ => self.text().map(String::from),
        }
    }

    /// The entries of a table, in the order of the file.
    pub(super) fn entries(&self) -> Result<Vec<Self>> {
        let table = self.value.as_table().ok_or_else(|| self.wrong_type("a table"))?;
        let mut fields = Vec::with_capacity(table.len());
        for (key, value) in table {
            let (offset, key, value) = (key.span().start, &**key.get_ref(), value.get_ref());
            fields.push(Self { offset, key, value, ..*self });
        }
        fields.sort_by_key(|field| field.offset);
        Ok(fields)
    }

    /// The elements of an array, each under the array's key.
    pub(super) fn elements(&self) -> Result<Vec<Self>> {
        let array = self.value.as_array().ok_or_else(|| self.wrong_type("a list in brackets"))?;
        let elements = array.iter();
        Ok(elements
            .map(|it| Self { offset: it.span().start, value: it.get_ref(), ..*self })
            .collect())
    }

    /// The elements of an array, or a string by itself.
    pub(super) fn one_or_more(&self) -> Result<Vec<Self>> {
        if self.value.is_str() { Ok(vec![*self]) } else { self.elements() }
    }

    /// A table, whatever its keys.
    pub(super) fn any_table(&self) -> Result<Table<'a>> {
        Ok(Table { whole: *self, fields: self.entries()? })
    }

    /// A table that has no keys but those `known`, which are separated by spaces.
    pub(super) fn table(&self, known: &str) -> Result<Table<'a>> {
        let fields = self.entries()?;
        let Some(unknown) = fields.iter().find(|it| known.split(' ').all(|key| key != it.key))
        else {
            return Ok(Table { whole: *self, fields });
        };
        let written = format!("{:.200}", unknown.key);
        let likeness = |key: &str| strsim::jaro_winkler(key, &written.to_lowercase());
        let nearest = known.split(' ').max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        let (nearest, all) = (nearest.unwrap_or_default(), known.replace(' ', ", "));
        Err(unknown
            .mistake(format_args!("unknown key `{written}`; the nearest is `{nearest}`, of {all}")))
    }

    /// The value as JSON, where a date is a string. The parser has limited its depth.
    pub(super) fn tree(&self) -> Result<Tree> {
        Ok(match self.value {
            DeValue::String(text) => text[..].into(),
            DeValue::Boolean(truth) => Tree::Bool(*truth),
            DeValue::Datetime(date) => date.to_string().as_str().into(),
            DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
                .map(|number| Tree::Number(number.into()))
                .map_err(|_| self.mistake("the number has more than 64 bits; put it in quotes"))?,
            DeValue::Float(number) => Number::from_yaml(number.as_str())
                .or_else(|| number.as_str().parse::<f64>().ok().map(Number::from))
                .map(Tree::Number)
                .ok_or_else(|| self.mistake("this is no number"))?,
            DeValue::Array(_) => {
                self.elements()?.iter().map(Self::tree).collect::<Result<Vec<_>>>()?.into()
            }
            DeValue::Table(_) => {
                let entry = |field: Self| Ok((field.key.into(), field.tree()?));
                self.entries()?.into_iter().map(entry).collect::<Result<Object>>()?.into()
            }
        })
    }
}

/// A table whose keys are all known.
pub(super) struct Table<'a> {
    pub(super) whole: Field<'a>,
    fields: Vec<Field<'a>>,
}

impl<'a> Table<'a> {
    pub(super) fn get(&self, key: &str) -> Option<Field<'a>> {
        self.fields.iter().find(|field| field.key == key).copied()
    }

    pub(super) fn require(&self, key: &str) -> Result<Field<'a>> {
        let name = self.whole.key;
        self.get(key)
            .ok_or_else(|| self.whole.mistake(format_args!("`{name:.200}` has no `{key}`")))
    }

    /// The one of `keys` that is there, if any is.
    pub(super) fn one_of(&self, keys: &[&str]) -> Result<Option<Field<'a>>> {
        let mut found = self.fields.iter().filter(|field| keys.contains(&field.key));
        match (found.next(), found.next()) {
            (Some(first), Some(second)) => Err(second.mistake(format_args!(
                "`{}` and `{}` do not go together; keep one",
                first.key, second.key
            ))),
            (first, _) => Ok(first.copied()),
        }
    }

    pub(super) fn flag(&self, key: &str) -> Result<bool> {
        let Some(field) = self.get(key) else { return Ok(false) };
        field.value.as_bool().ok_or_else(|| field.wrong_type("true or false"))
    }

    pub(super) fn kind(&self) -> Result<Option<Type>> {
        self.get("type").map(|field| field.kind()).transpose()
    }

    pub(super) fn entries(&self, key: &str) -> Result<Vec<Field<'a>>> {
        self.get(key).map_or(Ok(Vec::new()), |field| field.entries())
    }
}
