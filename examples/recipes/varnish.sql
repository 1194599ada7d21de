-- varnishncsa's default format, and then a zone and the handling:
--   varnishncsa -F '%h %l %u %t "%r" %s %b "%{Referer}i" "%{User-agent}i" ZONE %{Varnish:handling}x'
.read shared/lines.sql
CREATE MACRO handling(word) AS tier_of(word, 'hit|synth', 'miss|pass|pipe|hitmiss|hitpass', unsure := '-');
.read shared/combined.sql
