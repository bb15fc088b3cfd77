//! Making a system call fail on every thread of this process, from now on.

use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

/// Has `call` fail with `errno`.
pub(crate) fn refuse(call: i64, errno: i32) {
    install(call, Vec::new(), errno);
}

/// The same, only where the argument at `index` is `value`.
pub(crate) fn refuse_if(call: i64, index: u8, value: i32, errno: i32) {
    let is = SeccompCondition::new(index, SeccompCmpArgLen::Dword, SeccompCmpOp::Eq, value as u64);
    install(call, vec![SeccompRule::new(vec![is.unwrap()]).unwrap()], errno);
}

fn install(call: i64, rules: Vec<SeccompRule>, errno: i32) {
    let (refusal, machine) = (SeccompAction::Errno(errno as u32), std::env::consts::ARCH);
    let rules = [(call, rules)].into();
    let filter =
        SeccompFilter::new(rules, SeccompAction::Allow, refusal, machine.try_into().unwrap());
    seccompiler::apply_filter_all_threads(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
}
