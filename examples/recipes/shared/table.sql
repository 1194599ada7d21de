-- The table in the Parquet or CSV files that a setting names. CSV is read as text, so that 007 stays 007.
CREATE OR REPLACE MACRO table_in(name) AS TABLE FROM query(format(
    if(
        regexp_matches(setting(name), '\.(csv|tsv|txt)(\.gz|\.zst)?$', 'i'),
        'FROM read_csv(getvariable(''{}''), header = true, all_varchar = true)',
        'FROM read_parquet(getvariable(''{}''))'
    ),
    name
));
