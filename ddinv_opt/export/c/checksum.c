/* ---- A checksum of the tables, for the self-test. ---- */

static unsigned long withBytes(unsigned long sum, const void *table, size_t count, size_t size)
{
    /* The bytes of an entry are summed, so that their order on this processor does not matter. */
    for (const unsigned char *entry = (const unsigned char *)table; count--; entry += size) {
        sum = sum * 31 & 0xFFFFFFFFul;
        for (size_t k = 0; k < size; k++) sum += (unsigned long)entry[k] * (entry[k] + 1u);
    }
    return sum & 0xFFFFFFFFul;
}

#define SUMMED(table) sum = with(sum, table, sizeof table / sizeof *table, sizeof *table)

unsigned long name_checksum(void)
{
    /* Through a volatile pointer, the loop is not copied into flash once for each table. */
    unsigned long (*volatile with)(unsigned long, const void *, size_t, size_t) = withBytes;
    unsigned long sum = 0;
/* @summed */
    return sum;
}
