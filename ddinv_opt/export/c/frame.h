/* @about */

#ifndef NAME_H_INCLUDED
#define NAME_H_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

/* @sizes */

/* @interface */

#ifdef __cplusplus
}
#endif

#endif
