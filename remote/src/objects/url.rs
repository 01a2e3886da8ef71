//! From a URL and the `AWS_*` variables to a client.

use std::collections::BTreeMap;
use std::path::{Component, Path as LocalPath, PathBuf};
use std::sync::Arc;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ClientConfigKey, ClientOptions, RetryConfig};

use super::Objects;
use super::client::Client;
use crate::{Error, Result};

const USAGE: &str = "a store is given as s3://BUCKET/PREFIX, file:///PATH, /PATH or ./PATH";
const NO_CREDENTIALS: &str = "the AWS_* variables name no credentials: set AWS_ACCESS_KEY_ID and \
    AWS_SECRET_ACCESS_KEY, or AWS_SKIP_SIGNATURE=true for a public bucket, \
    or AWS_EC2_METADATA_DISABLED=false for the role of an EC2 instance";

/// Variables by name. None is empty.
type Environment = BTreeMap<String, String>;

/// The objects at `s3://BUCKET/PREFIX` or `file:///PATH`. This sends no request and creates nothing.
///
/// A path that starts with `/`, `.` or `..` is a directory too. Any other is refused, since `BUCKET/PREFIX` would
/// otherwise put a backup on the local disk unnoticed.
pub fn connect(url: &str) -> Result<Arc<dyn Objects>> {
    if let Some(Component::RootDir | Component::CurDir | Component::ParentDir) = LocalPath::new(url).components().next()
    {
        return Ok(Arc::new(directory(&std::path::absolute(url).map_err(setup)?)?));
    }
    let (scheme, rest) = url.trim().split_once(':').ok_or_else(|| setup(USAGE))?;
    let client = match scheme.to_ascii_lowercase().as_str() {
        "file" => directory(&path_in_url(rest)?)?,
        "s3" => bucket(rest.strip_prefix("//").ok_or_else(|| setup(USAGE))?, &environment())?,
        _ => return Err(setup(USAGE)),
    };
    Ok(Arc::new(client))
}

fn setup(cause: impl ToString) -> Error {
    Error::Setup(cause.to_string())
}

fn environment() -> Environment {
    let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
        Some((name.into_string().ok()?, value.to_str()?.trim().to_owned()))
    };
    std::env::vars_os().filter_map(text).filter(|(name, value)| name.starts_with("AWS_") && !value.is_empty()).collect()
}

fn path_in_url(rest: &str) -> Result<PathBuf> {
    let path = rest.strip_prefix("//localhost").or(rest.strip_prefix("//")).unwrap_or(rest);
    if !path.starts_with('/') {
        return Err(setup("a file URL needs an absolute path, as in file:///srv/backup"));
    }
    let path = percent_encoding::percent_decode_str(path).decode_utf8().map_err(|_| setup("the path is not UTF-8"))?;
    Ok(path.as_ref().into())
}

fn directory(path: &LocalPath) -> Result<Client> {
    // The directory need not exist yet. Resolving the part that does removes any `..`, which `object_store` refuses.
    let existing = path.ancestors().find(|above| above.exists()).unwrap_or(path);
    if !existing.is_dir() {
        return Err(setup(format_args!("{} is not a directory", existing.display())));
    }
    let below = path.strip_prefix(existing).map_err(setup)?;
    let store = LocalFileSystem::new_with_prefix(existing).map_err(setup)?.with_fsync(true);
    Client::new(Arc::new(store), prefix(&below.to_string_lossy())?, Some(path.into()), Vec::new())
}

/// Repeated slashes count as one.
fn prefix(text: &str) -> Result<Path> {
    let parts: Vec<_> = text.split('/').filter(|part| !matches!(*part, "" | ".")).collect();
    Path::parse(parts.join("/")).map_err(|_| setup("the path holds \"..\" or a control character"))
}

fn bucket(rest: &str, environment: &Environment) -> Result<Client> {
    let (bucket, path) = rest.split_once('/').unwrap_or((rest, ""));
    if bucket.is_empty() || !bucket.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte)) {
        return Err(setup(format_args!("{USAGE}; the endpoint and the credentials go into the AWS_* variables")));
    }
    // This fails only if a provider has been installed already.
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but aws-lc takes minutes to compile")]
    rustls::crypto::ring::default_provider().install_default().ok();
    let store = builder(environment)?.with_bucket_name(bucket).build().map_err(setup)?;
    let is_secret =
        |name: &str| ["SECRET", "SESSION_TOKEN", "AWS_TOKEN", "CUSTOMER_KEY"].iter().any(|w| name.contains(w));
    let secrets = environment.iter().filter(|(name, _)| is_secret(name)).map(|(_, value)| value.clone());
    let mut client = Client::new(Arc::new(store), prefix(path)?, None, secrets.collect())?;
    let attempts = environment.get("AWS_MAX_ATTEMPTS").map(|number| number.parse());
    client.max_attempts = attempts.transpose().map_err(|_| setup("AWS_MAX_ATTEMPTS is not a number"))?;
    Ok(client)
}

fn builder(environment: &Environment) -> Result<AmazonS3Builder> {
    check_credentials(environment)?;
    // The client does its own retries and time-outs.
    let mut builder = AmazonS3Builder::new()
        .with_client_options(ClientOptions::new().with_timeout_disabled())
        .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
    for (name, value) in environment {
        let Ok(key) = name.to_ascii_lowercase().parse() else { continue };
        match key {
            Key::Endpoint | Key::S3Endpoint => {
                let endpoint = reqwest::Url::parse(value).ok().filter(|endpoint| {
                    matches!(endpoint.scheme(), "http" | "https") && !endpoint.authority().contains('@')
                });
                let endpoint = endpoint.ok_or_else(|| setup(format_args!("{name} must be like https://HOST:PORT")))?;
                // Whoever writes `http://` has chosen it. AWS's own tools ask for no second setting either.
                if endpoint.scheme() == "http" && !environment.contains_key("AWS_ALLOW_HTTP") {
                    builder = builder.with_config(Key::Client(ClientConfigKey::AllowHttp), "true");
                }
                builder = builder.with_config(key, endpoint.as_str().trim_end_matches('/'));
            }
            // These go into headers, where the signer would panic on other characters.
            Key::AccessKeyId | Key::Token | Key::Region | Key::DefaultRegion
                if !value.bytes().all(|byte| byte.is_ascii_graphic()) =>
            {
                return Err(setup(format_args!("{name} holds a space, or a character that is not printable ASCII")));
            }
            _ => builder = builder.with_config(key, value),
        }
    }
    Ok(builder)
}

/// Without credentials `object_store` asks the instance metadata service, and off EC2 that ends in an obscure time-out.
fn check_credentials(environment: &Environment) -> Result<()> {
    let has = |name: &str| environment.contains_key(&format!("AWS_{name}"));
    let is = |name: &str, value| environment.get(&format!("AWS_{name}")).is_some_and(|v| v.eq_ignore_ascii_case(value));
    let is_named = match (has("ACCESS_KEY_ID"), has("SECRET_ACCESS_KEY")) {
        (true, false) => return Err(setup("AWS_ACCESS_KEY_ID is set, but AWS_SECRET_ACCESS_KEY is not")),
        (false, true) => return Err(setup("AWS_SECRET_ACCESS_KEY is set, but AWS_ACCESS_KEY_ID is not")),
        (true, true) => true,
        (false, false) => {
            has("WEB_IDENTITY_TOKEN_FILE") && has("ROLE_ARN")
                || has("CONTAINER_CREDENTIALS_RELATIVE_URI")
                || has("CONTAINER_CREDENTIALS_FULL_URI") && has("CONTAINER_AUTHORIZATION_TOKEN_FILE")
                || is("SKIP_SIGNATURE", "true")
                || is("EC2_METADATA_DISABLED", "false")
        }
    };
    if is_named { Ok(()) } else { Err(setup(NO_CREDENTIALS)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Judges the variables alone. No client is built, so nothing can be sent.
    fn complaint(variables: &[(&str, &str)]) -> String {
        let environment = variables.iter().map(|&(name, value)| (name.into(), value.into())).collect();
        builder(&environment).err().map(|error| error.to_string()).unwrap_or_default()
    }

    #[test]
    fn variables_that_name_no_credentials_are_refused() {
        let (id, secret) = (("AWS_ACCESS_KEY_ID", "id"), ("AWS_SECRET_ACCESS_KEY", "hunter2"));
        for variables in
            [&[][..], &[("AWS_PROFILE", "work")], &[("AWS_ROLE_ARN", "r")], &[("AWS_SKIP_SIGNATURE", "no")]]
        {
            assert_eq!(complaint(variables), NO_CREDENTIALS);
        }
        assert!(complaint(&[id]).ends_with("AWS_SECRET_ACCESS_KEY is not"));
        assert!(complaint(&[secret]).ends_with("AWS_ACCESS_KEY_ID is not"));
        assert_eq!(complaint(&[id, secret]), "");
        assert!(complaint(&[id, secret, ("AWS_SESSION_TOKEN", "a\nb")]).starts_with("AWS_SESSION_TOKEN holds"));
        for endpoint in ["localhost:9000", "http://me:hunter2@localhost"] {
            let expected = "AWS_ENDPOINT_URL must be like https://HOST:PORT";
            assert_eq!(complaint(&[id, secret, ("AWS_ENDPOINT_URL", endpoint)]), expected);
        }
    }

    #[test]
    fn a_file_url_works_however_it_is_spelled() {
        let top = tempfile::tempdir().unwrap();
        let at = top.path().display();
        connect(&format!("file://{at}/a b/c")).unwrap().write("packs/x", vec![7]).unwrap();
        for url in ["file://{}/a%20b//c/", "FILE:{}/a b/./c", " file://localhost{}/a b/../a b/c\n", "{}/a b/c/"] {
            let objects = connect(&url.replace("{}", &at.to_string())).unwrap();
            assert_eq!(objects.read("packs/x", 0..9).unwrap().unwrap().bytes, [7], "{url}");
        }
        for url in
            ["", "bucket/prefix", "file://backup", "https://host/bucket", "s3:bucket", "s3://", "s3://a:b@bucket"]
        {
            assert!(matches!(connect(url), Err(Error::Setup(_))), "{url}");
        }
    }
}
