#!/bin/busybox sh
# The guest's first process. It mounts the host's files under a throw-away overlay, and then runs the
# script of each number that arrives on the second serial port.
/bin/busybox --install -s /bin
for module in /modules/*.ko; do insmod "$module"; done
dir=$(cat /dir)
mount -t 9p -o trans=virtio,msize=512000,cache=loose,ro host /lower
mount -t tmpfs tmpfs /rw && mkdir /rw/upper /rw/work
mount -t overlay -o lowerdir=/lower,upperdir=/rw/upper,workdir=/rw/work overlay /root
mount -t proc proc /root/proc
mount -t sysfs sysfs /root/sys
mount -t debugfs debugfs /root/sys/kernel/debug
mount -t tracefs tracefs /root/sys/kernel/tracing
mount -t devtmpfs devtmpfs /root/dev && ln -s /proc/self/fd /root/dev/fd
mount -t 9p -o trans=virtio,msize=512000 work "/root$dir"
ip link set lo up
if ip link set eth0 up 2>/dev/null; then ip addr add 10.0.2.15/24 dev eth0; fi
printf '127.0.0.1 localhost\n10.0.2.100 host\n' >/root/etc/hosts

path=$(cat /path)
exec 3<>/root/dev/ttyS1
stty -echo <&3
echo "done 0 0" >&3
while read -r number <&3; do
  chroot /root /usr/bin/env -i -C "$dir" HOME=/root PATH="$path" bash -e "$dir/.commands/$number" \
    </root/dev/null >"/root$dir/.commands/$number.out" 2>&1 3>&-
  echo "done $number $?" >&3
done
