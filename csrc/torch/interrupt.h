// Lets Ctrl-C stop a long CPU op. The library is not linked to Python, so it looks for the
// interpreter at run time, and does nothing inside a program that has none.
#pragma once

#include <dlfcn.h>

#include <chrono>

namespace torchsnap {

class InterruptWatch {
public:
  // True if a signal handler raised. Its exception is then pending for the calling Python thread.
  bool interrupted() {
    if (Clock::now() - last_ < std::chrono::milliseconds(100)) {
      return false;
    }
    const bool raised = run_signal_handlers();
    last_ = Clock::now();
    return raised;
  }

private:
  using Clock = std::chrono::steady_clock;

  template <class Result, class... Arguments>
  static Result call(const char *name, Arguments... arguments) {
    return reinterpret_cast<Result (*)(Arguments...)>(dlsym(RTLD_DEFAULT, name))(arguments...);
  }

  static bool run_signal_handlers() {
    if (dlsym(RTLD_DEFAULT, "Py_IsInitialized") == nullptr || call<int>("Py_IsInitialized") == 0 ||
        call<void *>("PyGILState_GetThisThreadState") == nullptr) {
      return false;
    }
    const int lock = call<int>("PyGILState_Ensure");
    const bool raised = call<int>("PyErr_CheckSignals") != 0;
    if (raised) {
      const auto thread = call<unsigned long>("PyThread_get_thread_ident");
      call<int>("PyThreadState_SetAsyncExc", thread, call<void *>("PyErr_Occurred"));
      call<void>("PyErr_Clear");
    }
    call<void>("PyGILState_Release", lock);
    return raised;
  }

  Clock::time_point last_ = Clock::now();
};

} // namespace torchsnap
