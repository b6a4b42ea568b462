!> DYNO and trawri as chapter 4 of the guide specifies them, for callers in any language.
module dynowrap_guide_driver
   use dynowrap_dyno, only: dyno_t
   use dynowrap_dyno_variables, only: variables_t
   use dynowrap_guide_audit, only: disagreements_t, compare_gradients, compare_partials, ista_is_doubtful
   use dynowrap_guide_endings, only: explain
   use dynowrap_guide_options, only: options_t, ifail_wrong_gradients, info_differences, info_optimised, info_print, &
                                     task_check, task_optimise, task_simulate
   use dynowrap_guide_problem, only: guide_problem_t
   use dynowrap_guide_report, only: printer_t, level_check, level_iterations, level_summary, level_trajectories, &
                                    report_pass, report_problem, report_result, report_states, violation
   use dynowrap_guide_schedule, only: looseness, pass_count, pattern
   use dynowrap_guide_text, only: text
   use dynowrap_guide_unknowns, only: bounds_t, check_unknowns, choose_variables, new_plan, optimised
   use dynowrap_guide_user, only: request_t, user_t
   use dynowrap_guide_workspace, only: findings_t, store, store_history
   use dynowrap_kinds, only: wp, not_a_number
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_bad_argument, status_infeasible, status_integration_failed, &
                              status_stalled, must_unwind
   implicit none (type, external)
   private
   public :: run_dyno, run_trawri

   type :: job_t
      type(options_t) :: options
      type(bounds_t) :: bounds
      class(user_t), pointer :: user => null()
      class(monitor_t), pointer :: monitor => null()
      type(guide_problem_t) :: problem
      type(dyno_t) :: core
      type(findings_t) :: found
      logical :: simulated = .false.            !! Whether the core's last pass was at `found%plan`, and succeeded.
      character(len=:), allocatable :: message  !! Set where the status does not say enough.
   end type job_t
contains
   !> Call after `admit`. With `status_bad_argument` nothing was computed, and the caller shows the message.
   recursive subroutine run_dyno(task, options, ista, unknowns, bounds, user, monitor, rw, iw, lw, ifail, message)
      integer, intent(in) :: task, ista(:)
      type(options_t), intent(in) :: options
      real(wp), intent(inout) :: unknowns(:)  !! t, u, p
      type(bounds_t), intent(in) :: bounds
      class(user_t), target, intent(inout) :: user
      class(monitor_t), target, intent(inout) :: monitor
      real(wp), intent(inout) :: rw(:)
      integer, intent(inout) :: iw(:)
      logical, intent(inout) :: lw(:)
      integer, intent(out) :: ifail
      character(len=:), allocatable, intent(out) :: message
      type(job_t), target :: job

      ifail = status_bad_argument
      call check_arguments(task, options, ista, unknowns, bounds, message)
      if (allocated(message)) return
      job%options = options
      job%bounds = bounds
      job%monitor => monitor
      job%found%plan = new_plan(options, unknowns)
      call prepare(job, ista, user, ifail)
      if (ifail == status_ok) call perform(job, task, ifail)
      call conclude(job, ifail, message)
      job%found%counters = job%core%counters
      if (task == task_optimise) call report_result(user, options, job%found%plan, job%found%values, job%found%counters)
      associate (is_news => ifail /= status_ok .or. task == task_check)
         if (options%info(info_print) >= merge(level_iterations, level_summary, is_news)) call user%say(message)
      end associate
      unknowns = job%found%plan%flat()
      call store(options, ista, job%found, ifail, rw, iw, lw)
      if (job%simulated) call store_history(options, job%core%forward%history, rw, iw)
   end subroutine run_dyno

   !> Simulate the point that a workspace holds, with a line from `process` at every step.
   recursive subroutine run_trawri(options, ista, unknowns, user)
      type(options_t), intent(in) :: options
      integer, intent(in) :: ista(:)
      real(wp), intent(in) :: unknowns(:)
      class(user_t), target, intent(inout) :: user
      type(monitor_t), target :: monitor
      type(job_t), target :: job
      character(len=:), allocatable :: message
      integer :: status

      job%options = options
      job%monitor => monitor
      job%found%plan = new_plan(options, unknowns)
      call prepare(job, ista, user, status)
      if (status == status_ok) call simulate(job, .true., status)
      if (status == status_ok) return
      call conclude(job, status, message)
      call user%say("trawri: "//message)
   end subroutine run_trawri

   subroutine conclude(job, status, message)
      type(job_t), intent(inout) :: job
      integer, intent(in) :: status
      character(len=:), allocatable, intent(out) :: message

      call move_alloc(job%message, message)
      if (allocated(message)) return
      call explain(status, job%options, job%user%last_fault, job%core%failure_time, &
                   violation(job%options, job%found%values), message)
   end subroutine conclude

   subroutine check_arguments(task, options, ista, unknowns, bounds, complaint)
      integer, intent(in) :: task, ista(:)
      type(options_t), intent(in) :: options
      real(wp), intent(in) :: unknowns(:)
      type(bounds_t), intent(in) :: bounds
      character(len=:), allocatable, intent(out) :: complaint
      type(variables_t) :: variables
      real(wp), allocatable :: y(:)
      integer :: i

      i = findloc(ista /= 0 .and. ista /= 1 .and. ista /= 3, .true., 1)
      if (i > 0) complaint = "ista("//text(i)//") must be 0, 1 or 3; got "//text(ista(i))//"."
      if (task /= task_simulate .and. .not. any(optimised(options))) then
         complaint = "info(7) = "//text(options%info(info_optimised))//" leaves nothing to optimise, with ncont = " &
                     //text(options%ncont)//" and npar = "//text(options%npar) &
                     //". It is a sum: 1 for the times, 2 for the controls, 4 for the parameters."
      end if
      if (allocated(complaint)) return
      call check_unknowns(options, unknowns, bounds, optimised(options) .and. task /= task_simulate, complaint)
      if (allocated(complaint) .or. task /= task_optimise .or. pass_count(options) > 1) return
      call choose_variables(options, pattern(options, 1), new_plan(options, unknowns), bounds, variables, y, i)
      if (i > 0) complaint = "info(9) to info(12) tie "//trim(options%unknown_name(i, "")) &
                             //" to an earlier interval, but their bounds have no value in common."
   end subroutine check_arguments

   subroutine prepare(job, ista, user, status)
      type(job_t), intent(inout) :: job
      integer, intent(in) :: ista(:)
      class(user_t), target, intent(inout) :: user
      integer, intent(out) :: status

      job%user => user
      job%core%settings = job%options%settings(0.0_wp)
      allocate (job%found%values(job%options%ncst + 1), job%found%xi(job%options%nsta, job%options%ntime), &
                source=not_a_number)
      allocate (job%found%multipliers(job%options%ncst), source=0.0_wp)
      call job%problem%define(job%options, ista, user, status)
   end subroutine prepare

   recursive subroutine perform(job, task, status)
      type(job_t), target, intent(inout) :: job
      integer, intent(in) :: task
      integer, intent(out) :: status

      call report_problem(job%user, job%options)
      if (task == task_simulate) then
         call show_trajectory(job, "Trajectory:", level_iterations, status)
         call report_result(job%user, job%options, job%found%plan, job%found%values, job%core%counters)
         if (status == status_ok) job%message = "The simulation reached the final time."
         return
      end if
      call job%problem%shape_differences(job%found%plan, job%bounds)
      associate (guess => job%found%plan%flat())
         call job%found%plan%set_flat(merge(min(max(guess, job%bounds%lower), job%bounds%upper), guess, &
                                            optimised(job%options)))
      end associate
      if (task == task_check) then
         call simulate(job, .false., status)
         if (status == status_ok) call check_gradients(job, status)
      else
         call show_start(job, status)
         if (.not. must_unwind(status)) call optimise(job, status)
         if (.not. must_unwind(status)) call confirm(job, status)
      end if
   end subroutine perform

   recursive subroutine simulate(job, printing, status)
      type(job_t), target, intent(inout) :: job
      logical, intent(in) :: printing
      integer, intent(out) :: status
      type(printer_t), allocatable :: printer  ! Absent as an argument until it is allocated.
      real(wp) :: values(size(job%found%values))

      if (printing) then
         allocate (printer)
         printer%user => job%user
         printer%functionals = size(values)
      end if
      call job%core%values(job%problem, job%found%plan, job%monitor, values, status, printer)
      job%simulated = status == status_ok
      if (.not. job%simulated) return
      job%found%values = values
      job%found%xi = job%core%forward%samples%x
   end subroutine simulate

   !> Simulate, aloud from the given print level on.
   recursive subroutine show_trajectory(job, title, level, status)
      type(job_t), target, intent(inout) :: job
      character(len=*), intent(in) :: title
      integer, intent(in) :: level
      integer, intent(out) :: status

      associate (chosen => job%options%info(info_print))
         if (chosen >= max(level, level_summary)) call job%user%say(title)
         call simulate(job, chosen >= level, status)
         if (chosen >= max(level, level_summary) .and. job%simulated) call report_states(job%user, job%found%xi)
      end associate
   end subroutine show_trajectory

   recursive subroutine show_start(job, status)
      type(job_t), target, intent(inout) :: job
      integer, intent(out) :: status

      status = status_ok
      if (job%options%info(info_print) < level_trajectories) return
      call show_trajectory(job, "Initial trajectory:", level_trajectories, status)
      if (status /= status_ok .or. job%options%info(info_print) < level_check) return
      call check_gradients(job, status)
      if (.not. allocated(job%message)) return
      call job%user%say(job%message)
      deallocate (job%message, job%found%gradients)
   end subroutine show_start

   !> A rough pass that fails still leaves a start for the next; the last one decides.
   recursive subroutine optimise(job, status)
      type(job_t), target, intent(inout) :: job
      integer, intent(out) :: status
      type(variables_t), target :: variables
      real(wp), allocatable :: y(:)
      integer :: pass, clash

      job%simulated = .false.
      job%found%xi = not_a_number
      do pass = 1, pass_count(job%options)
         call choose_variables(job%options, pattern(job%options, pass), job%found%plan, job%bounds, variables, y, clash)
         job%found%passes = pass
         job%found%variables = size(y)
         job%core%settings = job%options%settings(looseness(job%options, pass))
         job%user%last_fault = request_t(0)
         call report_pass(job%user, job%options, pass, size(y), job%core%settings)
         call job%core%optimise(job%problem, variables, y, job%found%plan, job%monitor, job%found%values, status, &
                                job%found%multipliers)
         if (must_unwind(status)) exit
      end do
      call sharpen(job, variables, y, status)
      associate (best => job%core%outcome)  ! After an interruption there is no time to evaluate it again.
         if (allocated(best%constraints)) job%found%values = [best%cost, best%constraints]
      end associate
   end subroutine optimise

   !> Errors of integration can stall the optimiser, and those of forward differences can also feign an optimum.
   !> Go on from there with finer integration and central differences.
   recursive subroutine sharpen(job, variables, y, status)
      type(job_t), target, intent(inout) :: job
      type(variables_t), target, intent(in) :: variables
      real(wp), intent(inout) :: y(:)
      integer, intent(inout) :: status
      integer :: attempt, before

      associate (settings => job%core%settings, outcome => job%core%outcome)
         do attempt = 1, 2
            if (status /= status_stalled .and. (status /= status_ok .or. settings%central &
                                                .or. .not. settings%differences)) return
            before = status
            settings%central = .true.
            settings%rtol = max(settings%rtol/100, min(settings%rtol, 1e-12_wp))
            settings%atol = settings%atol/1000
            call report_pass(job%user, job%options, job%found%passes, size(y), settings)
            settings%cost_variation = outcome%variation
            settings%max_iterations = settings%max_iterations - outcome%iterations
            call job%core%optimise(job%problem, variables, y, job%found%plan, job%monitor, job%found%values, status, &
                                   job%found%multipliers)
            if (status == status_integration_failed) settings = job%options%settings(0.0_wp)
            if (status == status_stalled .or. status == status_integration_failed) status = before
         end do
      end associate
   end subroutine sharpen

   !> Simulate the result. Wrong derivatives can make any point look optimal, so those coded by hand are checked there.
   recursive subroutine confirm(job, status)
      type(job_t), target, intent(inout) :: job
      integer, intent(inout) :: status
      type(disagreements_t) :: partials
      integer :: ending

      call show_trajectory(job, "Final trajectory:", level_trajectories, ending)
      if (must_unwind(ending) .or. status == status_ok) status = ending
      if (ending /= status_ok .or. job%options%info(info_differences) == 1) return
      if (all(status /= [status_ok, status_stalled, status_infeasible])) return
      call compare_partials(job%problem, job%found%plan, job%found%xi, job%monitor, partials, ending)
      if (ending == status_ok .and. (partials%count > 0 .or. ista_is_doubtful(job%problem))) then
         call check_gradients(job, ending)
      end if
      if (must_unwind(ending) .or. ending == ifail_wrong_gradients) status = ending
      if (ending /= ifail_wrong_gradients .and. allocated(job%message)) deallocate (job%message)
   end subroutine confirm

   !> Call after `simulate`.
   recursive subroutine check_gradients(job, status)
      type(job_t), target, intent(inout) :: job
      integer, intent(out) :: status
      type(disagreements_t) :: gradients, partials

      call compare_gradients(job%problem, job%found%plan, job%bounds, job%monitor, job%found%gradients, gradients, &
                             status)
      if (status /= status_ok) return
      if (gradients%count == 0) then
         job%message = "Gradient check: adjoints and differences agree."
         return
      end if
      call compare_partials(job%problem, job%found%plan, job%found%xi, job%monitor, partials, status)
      if (status /= status_ok) return
      status = ifail_wrong_gradients
      job%message = "Gradient check: adjoints and differences disagree in:"//gradients%lines//new_line("a")
      if (partials%count > 0) then
         job%message = job%message//"These derivatives coded by hand look wrong:"//partials%lines
      else
         job%message = job%message//"Check that ista is 0 only where J does not depend on the states, and that " &
                       //"info(5) and info(6) keep enough of the trajectory."
      end if
   end subroutine check_gradients
end module dynowrap_guide_driver
