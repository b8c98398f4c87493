import { call, wait, type Step } from './code.js';
import type { FunctionDefinition } from './symbol-table.js';

/** No body waits for long, so that only a task that is told to can stall a transition. */
const DISK = wait('uninterruptible', 1, 12);
const NETWORK = wait('interruptible', 20, 400);
const EVENT = wait('interruptible', 100, 800);
const WORK = wait('running', 0.05, 0.4);

function functions(bodies: Record<string, (Step | string)[]>): FunctionDefinition[] {
  return Object.entries(bodies).map(([name, body]) => ({
    name,
    body: body.map((step) =>
      typeof step === 'string' ? call(step.includes(':') ? step : `vmlinux:${step}`) : step,
    ),
  }));
}

/** The default kernel, by object. The names and the calls between them are Linux's, much abridged. */
export const DEFAULT_FUNCTIONS: Readonly<Record<string, readonly FunctionDefinition[]>> = {
  vmlinux: functions({
    ksys_read: ['vfs_read'],
    vfs_read: ['rw_verify_area', 'ext4:ext4_file_read_iter'],
    ksys_write: ['vfs_write'],
    vfs_write: ['rw_verify_area', 'ext4:ext4_file_write_iter'],
    rw_verify_area: [],
    do_fsync: ['vfs_fsync_range'],
    vfs_fsync_range: ['ext4:ext4_sync_file'],
    filemap_read: [DISK],
    generic_perform_write: [WORK],
    submit_bio: [DISK],
    do_writepages: ['ext4:ext4_writepages'],
    wb_workfn: ['do_writepages'],
    process_one_work: ['wb_workfn'],
    shrink_node: [WORK],
    balance_pgdat: ['shrink_node'],
    pipe_read: [EVENT],
    pipe_write: [],
    do_splice: ['copy_page_to_iter_pipe'],
    copy_page_to_iter_pipe: [],
    seq_read_iter: ['cmdline_proc_show'],
    cmdline_proc_show: [],
    version_proc_show: [],
    meminfo_proc_show: [],
    uptime_proc_show: [],
    do_sys_openat2: ['do_filp_open'],
    do_filp_open: ['path_openat'],
    path_openat: [WORK],
    do_epoll_wait: ['ep_poll'],
    ep_poll: [EVENT],
    do_futex: ['futex_wait'],
    futex_wait: [EVENT],
    __sys_sendto: ['sock_sendmsg'],
    sock_sendmsg: ['tcp_sendmsg'],
    tcp_sendmsg: ['tcp_sendmsg_locked'],
    tcp_sendmsg_locked: ['tcp_write_xmit'],
    tcp_write_xmit: ['ip_output'],
    ip_output: ['nf_hook_slow', WORK],
    nf_hook_slow: ['nf_tables:nft_do_chain'],
    __sys_recvfrom: ['sock_recvmsg'],
    sock_recvmsg: ['tcp_recvmsg'],
    tcp_recvmsg: [NETWORK],
    tcp_v4_rcv: ['tcp_ack'],
    tcp_ack: [],
    udp_sendmsg: ['ip_output'],
    unix_stream_sendmsg: [],
    handle_mm_fault: [WORK],
    do_mmap: [],
    kernel_clone: ['copy_process'],
    copy_process: [WORK],
    do_exit: [],
    commit_creds: [],
  }),
  ext4: functions({
    ext4_file_read_iter: ['filemap_read'],
    ext4_file_write_iter: ['generic_perform_write'],
    ext4_sync_file: ['submit_bio'],
    ext4_writepages: ['submit_bio'],
  }),
  jbd2: functions({ jbd2_journal_commit_transaction: ['submit_bio'] }),
  nf_tables: functions({
    nft_do_chain: [],
    nft_verdict_init: [],
    nf_tables_newrule: ['nf_tables:nft_verdict_init'],
  }),
  xfs: functions({ xfs_file_read_iter: ['filemap_read'], xfs_file_write_iter: ['generic_perform_write'] }),
};
