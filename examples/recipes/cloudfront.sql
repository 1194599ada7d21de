-- CloudFront's standard logs: JSON Lines, or fields between tabs that the last header before them names.
.read shared/lines.sql
.read shared/cloudfront_fields.sql
CREATE VIEW log AS
SELECT
    id, coalesce(f['date'] || ' ' || f['time'], f['timestamp(ms)'], f['timestamp']) AS time,
    f['x-edge-location'][:3] AS zone,  -- FRA56-P1 is in Frankfurt.
    replace(f['cs-uri-stem'] || coalesce('?' || f['cs-uri-query'], ''), '%25', '%') AS url,  -- It encodes a % again.
    f['sc-status'] AS status, f['sc-bytes'] AS bytes,  -- With the response's headers.
    coalesce(  -- x-edge-result-type comes last, since it calls a hit an Error if the viewer breaks it off.
        if(f['x-edge-detailed-result-type'] = 'OriginShieldHit', 'OriginShieldHit', NULL),
        nullif(f['x-edge-response-result-type'], '-'), f['x-edge-result-type']
    ) AS state,
    tier_of(state, 'Hit|RefreshHit', 'Miss', parent := 'OriginShieldHit', unsure := 'Error|Redirect|(Limit|Capacity)Exceeded') AS tier
FROM named_fields;
