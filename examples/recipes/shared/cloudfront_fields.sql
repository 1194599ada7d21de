-- Each line of CloudFront's as a map `f` of its fields. Between tabs, they have the names in the last `#Fields:` line
-- before it in the same file. Without one that names the URL, they are in the standard order.
SET VARIABLE standard = string_split(
    'date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem sc-status cs(Referer) cs(User-Agent) '
    'cs-uri-query cs(Cookie) x-edge-result-type x-edge-request-id x-host-header cs-protocol cs-bytes time-taken '
    'x-forwarded-for ssl-protocol ssl-cipher x-edge-response-result-type cs-protocol-version fle-status '
    'fle-encrypted-fields c-port time-to-first-byte x-edge-detailed-result-type', ' '
);
CREATE VIEW named_fields AS
SELECT id, coalesce(header, getvariable('standard')) AS names, if(
    line LIKE '{%', from_json(json_of(line), '"MAP(VARCHAR, VARCHAR)"'), map(names, list_resize(string_split(line, e'\t'), len(names)))
) AS f
FROM lines ASOF LEFT JOIN (
    SELECT id, file, regexp_extract_all(line[9:], '\S+') AS header FROM all_lines WHERE line LIKE '#Fields:%cs-uri-stem%'
) USING (file, id);
