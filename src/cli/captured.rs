//! Reads a request from a file: as it went over the wire, or as a tool has written it down.

use http::{HeaderMap, HeaderName, HeaderValue, Uri};

use crate::event::Request;

const NO_BODY: &str = "the file has no body, although its headers announce one. `curl -v` does not print it; give it with --body FILE";

/// `body` takes the place of any in the file.
pub fn parse(file: &[u8], body: Option<Vec<u8>>) -> Result<Request, String> {
    let file = file.strip_prefix("\u{feff}".as_bytes()).unwrap_or(file);
    let (head, rest) = match head_in_curl_output(file) {
        Some(lines) => (lines, &[][..]),
        None => split_head(file.trim_ascii_start()),
    };
    let mut request = parse_head(&head)?;
    request.body = match body {
        Some(body) => body,
        None => body_in(rest, &request.headers)?,
    }
    .into();
    Ok(request)
}

fn without_ending(line: &[u8]) -> &[u8] {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    line.strip_suffix(b"\r").unwrap_or(line)
}

/// The lines before the first empty one, and all that follows it.
fn split_head(file: &[u8]) -> (Vec<&[u8]>, &[u8]) {
    let (mut lines, mut length) = (Vec::new(), 0);
    for line in file.split_inclusive(|byte| *byte == b'\n') {
        length += line.len();
        match without_ending(line) {
            b"" => break,
            text => lines.push(text),
        }
    }
    (lines, &file[length..])
}

/// The last request that `curl -v` shows, since a proxy's or a redirected one may come first.
fn head_in_curl_output(file: &[u8]) -> Option<Vec<&[u8]>> {
    let lines = Vec::from_iter(
        file.split_inclusive(|byte| *byte == b'\n')
            .map(without_ending),
    );
    let is_request_line = |line: &[u8]| memchr::memmem::find(line, b" HTTP/").is_some();
    // Then any such lines are part of its body.
    if lines.first().is_some_and(|line| {
        line.first().is_some_and(u8::is_ascii_uppercase) && is_request_line(line)
    }) {
        return None;
    }
    let start = lines
        .iter()
        .rposition(|line| line.starts_with(b"> ") && is_request_line(line))?;
    let sent = lines[start..]
        .iter()
        .filter_map(|line| line.strip_prefix(b">"));
    Some(
        sent.map(<[u8]>::trim_ascii)
            .take_while(|line| !line.is_empty())
            .collect(),
    )
}

fn parse_head(lines: &[&[u8]]) -> Result<Request, String> {
    let unusable = |why: &dyn std::fmt::Display| {
        format!(
            "this is not a raw HTTP request ({why}); it should start like POST /hooks/stripe HTTP/1.1"
        )
    };
    let (first, fields) = lines
        .split_first()
        .ok_or_else(|| unusable(&"it is empty"))?;
    let first = String::from_utf8_lossy(first);
    let [method, target, version] = Vec::from_iter(first.split_ascii_whitespace())[..] else {
        return Err(unusable(&"its first line does not have three words"));
    };
    if !version.starts_with("HTTP/") {
        return Err(unusable(
            &"its first line does not end with a version of HTTP",
        ));
    }
    let mut headers = HeaderMap::new();
    for (number, field) in (2..).zip(fields) {
        let parsed = field
            .iter()
            .position(|byte| *byte == b':')
            .and_then(|colon| {
                let name = HeaderName::from_bytes(&field[..colon]).ok()?;
                Some((
                    name,
                    HeaderValue::from_bytes(field[colon + 1..].trim_ascii()).ok()?,
                ))
            });
        let (name, value) = parsed.ok_or_else(|| {
            unusable(&format!(
                "line {number} is not a header, and no empty line comes before it"
            ))
        })?;
        headers
            .try_append(name, value)
            .map_err(|error| unusable(&error))?;
    }
    let target: Uri = target.parse().map_err(|error| unusable(&error))?;
    let header = |name: &str| headers.get(name).and_then(|value| value.to_str().ok());
    let scheme = target
        .scheme_str()
        .or(header("x-forwarded-proto"))
        .unwrap_or("https");
    let authority = target.authority().map(|authority| authority.as_str());
    let host = authority.or(header("host")).unwrap_or("localhost");
    Ok(Request {
        method: method.parse().map_err(|error| unusable(&error))?,
        origin: format!("{scheme}://{host}"),
        path: target.path().to_owned(),
        captures: Default::default(),
        query: target.query().map(str::to_owned),
        body: Default::default(),
        client_ip: std::net::Ipv4Addr::LOCALHOST.into(),
        client_chain: Vec::new(),
        headers,
    })
}

fn body_in(rest: &[u8], headers: &HeaderMap) -> Result<Vec<u8>, String> {
    if headers.contains_key("transfer-encoding") {
        return match rest {
            b"" => Err(NO_BODY.into()),
            _ => Ok(unchunk(rest).ok_or("the chunked body is cut short or badly framed")?),
        };
    }
    let Some(length) = headers.get("content-length") else {
        return Ok(rest.to_vec());
    };
    let length = length.to_str().ok().and_then(|text| text.parse().ok());
    match length.and_then(|length| rest.split_at_checked(length)) {
        // An editor may have added a final line ending.
        Some((body, extra)) if extra.trim_ascii().is_empty() => Ok(body.to_vec()),
        _ if rest.is_empty() => Err(NO_BODY.into()),
        _ => Err(format!(
            "Content-Length does not match the body's {} bytes; the file's line endings may have been changed",
            rest.len()
        )),
    }
}

/// The same request without the line ending that an editor may have put after its body.
pub fn without_last_line_ending(request: &Request) -> Option<Request> {
    let length = without_ending(&request.body).len();
    let is_as_announced = request.header("content-length") == Some(&request.body.len().to_string());
    (length < request.body.len() && !is_as_announced).then(|| Request {
        body: request.body.slice(..length),
        ..request.clone()
    })
}

fn unchunk(mut framed: &[u8]) -> Option<Vec<u8>> {
    let mut body = Vec::new();
    loop {
        let httparse::Status::Complete((start, size)) = httparse::parse_chunk_size(framed).ok()?
        else {
            return None;
        };
        if size == 0 {
            return Some(body);
        }
        let (chunk, rest) = framed[start..].split_at_checked(usize::try_from(size).ok()?)?;
        body.extend_from_slice(chunk);
        framed = rest.strip_prefix(b"\r\n")?;
    }
}
