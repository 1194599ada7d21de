-- Another name for `cloudflare`. To read other JSON Lines, copy that query and change the names of its fields.
.read cloudflare.sql
