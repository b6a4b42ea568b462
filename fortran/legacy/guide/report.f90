!> What the print levels of info(3) show.
module dynowrap_guide_report
   use dynowrap_flow_forward, only: step_observer_t
   use dynowrap_dynamic_problem, only: plan_t, stage_t
   use dynowrap_flow_settings, only: flow_counters_t, flow_settings_t
   use dynowrap_guide_options, only: options_t, info_differences, info_integrator, info_optimiser, info_print
   use dynowrap_guide_text, only: text
   use dynowrap_guide_user, only: user_t, ask_print
   use dynowrap_kinds, only: wp, all_finite, not_a_number
   implicit none (type, external)
   private
   public :: report_problem, report_pass, report_iteration, report_result, report_states, violation

   integer, parameter, public :: level_iterations = 1, level_summary = 2, level_trajectories = 3, level_check = 4

   !> Has `process` print a line at every step.
   type, extends(step_observer_t), public :: printer_t
      class(user_t), pointer :: user => null()
      integer :: functionals = 0
   contains
      procedure :: observe
   end type printer_t
contains
   pure real(wp) function violation(options, values)
      type(options_t), intent(in) :: options
      real(wp), intent(in) :: values(0:)

      violation = abs(maxval([0.0_wp, abs(values(1:options%ncste)), -values(options%ncste + 1:)]))
      if (.not. all_finite(values)) violation = not_a_number
   end function violation

   recursive subroutine report_problem(user, options)
      class(user_t), intent(inout) :: user
      type(options_t), intent(in) :: options
      character(len=*), parameter :: integrators(0:1) = ["VODE  ", "DDASSL"]
      character(len=*), parameter :: gradients(0:1) = ["adjoints   ", "differences"]
      character(len=*), parameter :: optimisers(0:1) = ["SLSQP                   ", "augmented-Lagrangian SQP"]

      if (options%info(info_print) < level_summary) return
      call user%say("DYNO: nsta = "//text(options%nsta)//", ncont = "//text(options%ncont)//", npar = " &
                    //text(options%npar)//", ntime = "//text(options%ntime)//", ncst = "//text(options%ncst) &
                    //", ncste = "//text(options%ncste))
      call user%say("Methods: "//trim(integrators(options%info(info_integrator)))//", " &
                    //trim(optimisers(options%info(info_optimiser)))//", gradients by " &
                    //trim(gradients(options%info(info_differences))))
   end subroutine report_problem

   recursive subroutine report_pass(user, options, pass, variables, settings)
      class(user_t), intent(inout) :: user
      type(options_t), intent(in) :: options
      integer, intent(in) :: pass, variables
      type(flow_settings_t), intent(in) :: settings
      character(len=120) :: line

      if (options%info(info_print) < level_summary) return
      write (line, "('Pass ', i0, ': ', i0, ' variables, rtol', es9.2, ', atol', es9.2, ', NLP tolerance', es9.2)") &
         pass, variables, settings%rtol, settings%atol, settings%tolerance
      call user%say(trim(line))
   end subroutine report_pass

   recursive subroutine report_iteration(user, options, iteration, plan, values)
      class(user_t), intent(inout) :: user
      type(options_t), intent(in) :: options
      integer, intent(in) :: iteration
      type(plan_t), intent(in) :: plan
      real(wp), intent(in) :: values(0:)
      character(len=120) :: line

      if (options%info(info_print) < level_iterations) return
      write (line, "('Iteration', i5, '   cost', es17.9, '   violation', es10.2)") &
         iteration, values(0), violation(options, values)
      call user%say(trim(line))
      if (options%info(info_print) >= level_trajectories) call report_plan(user, plan, values)
   end subroutine report_iteration

   recursive subroutine report_plan(user, plan, values)
      class(user_t), intent(inout) :: user
      type(plan_t), intent(in) :: plan
      real(wp), intent(in) :: values(:)
      integer :: i

      call say_numbers(user, "t", plan%lengths)
      do i = 1, size(plan%u, 1)
         call say_numbers(user, "u("//text(i)//",:)", plan%u(i, :))
      end do
      call say_numbers(user, "p", plan%p)
      call say_numbers(user, "J", values)
   end subroutine report_plan

   recursive subroutine report_states(user, xi)
      class(user_t), intent(inout) :: user
      real(wp), intent(in) :: xi(:, :)
      integer :: i

      do i = 1, size(xi, 1)
         call say_numbers(user, "xi("//text(i)//",:)", xi(i, :))
      end do
   end subroutine report_states

   recursive subroutine report_result(user, options, plan, values, counters)
      class(user_t), intent(inout) :: user
      type(options_t), intent(in) :: options
      type(plan_t), intent(in) :: plan
      real(wp), intent(in) :: values(:)
      type(flow_counters_t), intent(in) :: counters

      if (options%info(info_print) < level_summary) return
      call user%say("Result: iterations "//text(counters%iterations)//", forward passes " &
                    //text(counters%forward_passes)//", backward sweeps "//text(counters%backward_sweeps))
      call report_plan(user, plan, values)
   end subroutine report_result

   recursive subroutine say_numbers(user, label, numbers)
      class(user_t), intent(inout) :: user
      character(len=*), intent(in) :: label
      real(wp), intent(in) :: numbers(:)
      integer, parameter :: per_line = 6
      character(len=120) :: line
      character(len=11) :: margin
      integer :: i

      margin = label
      do i = 1, size(numbers), per_line
         write (line, "(2x, a, *(es16.7))") margin, numbers(i:min(i + per_line - 1, size(numbers)))
         call user%say(trim(line))
         margin = ""
      end do
   end subroutine say_numbers

   recursive subroutine observe(self, stage, t, x, integrals, status)
      class(printer_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(in) :: t, x(:), integrals(:)
      integer, intent(out) :: status
      real(wp) :: nothing(0)

      call self%user%ask(ask_print, [t, x, integrals, spread(0.0_wp, 1, self%functionals - size(integrals)), &
                                     stage%u, stage%p], nothing, status)
   end subroutine observe
end module dynowrap_guide_report
