/* @about */

#ifndef NAME_H_INCLUDED
#define NAME_H_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

/* @sizes */

/* @interface */

/* For the self-test. */
unsigned long name_checksum(void);

#ifdef __cplusplus
}
#endif

#endif
