# shellcheck shell=bash
# Set KALDI_ROOT for the first run. After that the link steps/ says where Kaldi is, to a cluster's jobs too.
if [[ -z ${KALDI_ROOT:-} && -d steps ]]; then
  KALDI_ROOT=$(cd -P steps/../../../.. && pwd)
fi
if [ -f "${KALDI_ROOT:-}/tools/config/common_path.sh" ]; then
  export KALDI_ROOT
  # shellcheck source=/dev/null
  [ ! -f "$KALDI_ROOT/tools/env.sh" ] || . "$KALDI_ROOT/tools/env.sh"
  export PATH=$PWD/utils:$KALDI_ROOT/tools/openfst/bin:$PATH
  # shellcheck source=/dev/null
  . "$KALDI_ROOT/tools/config/common_path.sh"
fi
export LC_ALL=C PYTHONUNBUFFERED=1
