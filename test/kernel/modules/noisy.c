/* Makes the kernel log one real warning. */
#include <linux/module.h>

static int __init noisy_init(void)
{
	WARN_ON(1);
	return 0;
}
module_init(noisy_init);
MODULE_LICENSE("GPL");
MODULE_DESCRIPTION("Warns when it is loaded");
