//! Evaluating expressions: joining, following a path, converting.

use std::sync::Arc;

use ringport_wire::{Error, Result};

use super::parsed::ParseCache;
#[cfg(feature = "schemas")]
use super::schema::Schema;
use crate::data::{
    Manifest, Object, Path, Step, Tree, Type, Value, canonical, convert, invalid, json, natural,
    to_tree,
};
use crate::job::Product;
use crate::operation::{Join, Read};
use crate::pins::Fetcher;

/// Evaluates `read` on the job's inputs. A value on the way is loaded only if its bytes are needed.
pub(super) fn evaluate(read: &Read, fetcher: &Fetcher<'_>, parsed: &ParseCache) -> Result<Product> {
    let reader = Reader { fetcher, parsed, path: &read.path, to: read.to };
    let found = match &read.join {
        None => reader.follow(reader.input(0), &read.path)?,
        Some(join) => reader.join(join)?,
    };
    let kind = read.to.unwrap_or(found.content.kind);
    if kind == found.content.kind && !(read.is_canonical && kind.has_layout()) {
        return Ok(found);
    }
    let value = convert(&reader.value(&found)?, kind, &|member| fetcher.load(member))?;
    if read.is_canonical { canonical(value) } else { Ok(value) }.map(Product::from)
}

struct Reader<'a> {
    fetcher: &'a Fetcher<'a>,
    parsed: &'a ParseCache,
    path: &'a Path,
    to: Option<Type>,
}

impl Reader<'_> {
    fn input(&self, index: usize) -> Product {
        let input = &self.fetcher.inputs[index];
        let value = input.buffer.clone().map(|buffer| Value::known(input.content, buffer));
        Product { value, ..input.content.into() }
    }

    fn value(&self, found: &Product) -> Result<Value> {
        found.value.clone().map_or_else(|| self.fetcher.load(found.content), Ok)
    }

    fn tree(&self, found: &Product) -> Result<Arc<Tree>> {
        let parse = |value: &Value| to_tree(value, &|member| self.fetcher.load(member));
        if found.content.kind.has_layout() {
            return self.parsed.get(found.content, || self.value(found), parse);
        }
        parse(&self.value(found)?).map(Arc::new)
    }

    fn manifest(&self, found: &Product) -> Result<Arc<Manifest>> {
        self.parsed.get(found.content, || self.value(found), Manifest::of)
    }

    /// The error for a path that leads nowhere. Its message must not depend on what is elsewhere in
    /// the value, since an edit there does not evaluate the path again.
    fn nothing_there(&self) -> Error {
        invalid(format!("there is nothing at `{}`", self.path))
    }

    /// What is at `path` in `found`. Text and bytes, such as a file in a folder, are read as JSON.
    fn follow(&self, found: Product, path: &[Step]) -> Result<Product> {
        let Some((first, rest)) = path.split_first() else { return Ok(found) };
        let tree = match found.content.kind {
            Type::Deep => {
                let member =
                    self.manifest(&found)?.get(&first.key()).ok_or_else(|| match rest {
                        [Step::Key(extension)] => {
                            let (error, name) = (self.nothing_there(), first.key());
                            invalid(format!(
                                r#"{}; a name with a dot is quoted: ["{name}.{extension}"]"#,
                                error.message()
                            ))
                        }
                        _ => self.nothing_there(),
                    })?;
                return self.follow(member.into(), rest);
            }
            Type::Bytes | Type::Text => {
                let as_json = found.content.retyped(Type::Json);
                let value = found.value.map(|value| value.retyped(Type::Json));
                self.tree(&Product { value, ..as_json.into() })?
            }
            _ => self.tree(&found)?,
        };
        self.product_of(tree.get(path))
    }

    fn join(&self, join: &Join) -> Result<Product> {
        let authored = join.has_authored.then(|| self.input(0));
        let inputs = (authored.iter().count()..).map(|index| self.input(index));
        let inchannels: Vec<_> = join.inchannels.iter().zip(inputs).collect();
        let found = match (join.is_deep, &inchannels[..]) {
            (true, _) => self.join_members(authored, inchannels, join.nests)?,
            (false, [(at, input)]) if at.len() <= self.path.len() => {
                let tree = self.tree(input)?;
                self.product_of(tree.get(&self.path[at.len()..]))?
            }
            (false, _) => self.join_trees(authored, &inchannels)?,
        };
        // Without the feature, no plan can hold a cell that has a schema.
        #[cfg(feature = "schemas")]
        if join.has_schema {
            let schema = self.input(self.fetcher.inputs.len() - 1);
            let schema =
                self.parsed.get(schema.content, || self.value(&schema), Schema::compile)?;
            schema.check(&*self.tree(&found)?, self.path)?;
        }
        Ok(found)
    }

    fn join_trees(
        &self,
        authored: Option<Product>,
        inchannels: &[(&Path, Product)],
    ) -> Result<Product> {
        let authored = authored.map(|authored| self.tree(&authored)).transpose()?;
        let authored = authored.as_deref().and_then(|tree| tree.get(self.path));
        if inchannels.is_empty() && (authored.is_some() || !self.path.is_empty()) {
            return self.product_of(authored);
        }
        let mut tree = authored.cloned().unwrap_or_default();
        for (at, input) in inchannels {
            let part =
                self.tree(input).map_err(|error| error.context(format!("the inchannel `{at}`")))?;
            tree.put(at, self.path.len(), Arc::unwrap_or_clone(part))?;
        }
        self.product_of(Some(&if tree.is_null() { Object::default().into() } else { tree }))
    }

    /// `tree` as the result. A part gets the type that fits it, but the whole cell is always JSON.
    fn product_of(&self, tree: Option<&Tree>) -> Result<Product> {
        let tree = tree.ok_or_else(|| self.nothing_there())?;
        let value = match (tree, self.to) {
            _ if self.path.is_empty() => json::write(tree),
            // As a float, `3.10` would lose its last digit.
            (Tree::Number(number), Some(Type::Str | Type::Text)) => Ok(number.as_written().into()),
            _ => natural(tree),
        };
        value.map(Product::from)
    }

    fn join_members(
        &self,
        authored: Option<Product>,
        mut inchannels: Vec<(&Path, Product)>,
        nests: bool,
    ) -> Result<Product> {
        if let Some((at, _)) = inchannels.first().filter(|(at, _)| at.len() <= self.path.len()) {
            let (rest, input) = (&self.path[at.len()..], inchannels.swap_remove(0).1);
            let is_whole = rest.len() == self.path.len();
            if is_whole != (input.content.kind == Type::Deep) && !nests {
                return Err(invalid(
                    "a deep cell as a whole must be deep, and its members must not",
                ));
            }
            return self.follow(input, rest);
        }
        if !self.path.is_empty() {
            return self.follow(authored.ok_or_else(|| self.nothing_there())?, self.path);
        }
        let authored = authored.map(|authored| self.manifest(&authored)).transpose()?;
        let mut manifest = Arc::unwrap_or_clone(authored.unwrap_or_default());
        for (at, input) in inchannels {
            match input.content.kind {
                Type::Deep if nests => {
                    manifest.insert_nested(&at[0].key(), &Manifest::of(&self.value(&input)?)?)?
                }
                _ => manifest.insert(at[0].key().into(), input.content)?,
            }
        }
        Ok(manifest.to_value().into())
    }
}
