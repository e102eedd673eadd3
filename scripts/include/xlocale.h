/* A server that was built against glibc before 2.26, as conda-forge's are, includes this from its
 * headers. Later versions of glibc have moved its contents. */
#include <locale.h>
