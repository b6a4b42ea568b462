!> Lets the host watch and end a long computation.
module dynowrap_monitor
   use dynowrap_kinds, only: wp, not_a_number
   use dynowrap_status, only: status_aborted, status_ok
   implicit none (type, external)
   private

   !> What an optimiser may know of an iteration besides the cost and the violation. NaN stands for unknown.
   type, public :: figures_t
      real(wp) :: stationarity = not_a_number, barrier = not_a_number, step = not_a_number
      real(wp) :: regularisation = not_a_number, nodes = not_a_number
   end type figures_t

   !> This base type never interrupts.
   type, public :: monitor_t
      integer :: verdict = status_ok  !! Once it is not `status_ok`, every later call returns it.
      logical :: wants_figures = .false.
      type(figures_t) :: figures      !! If they are wanted, set them before each `report`, which uses them up.
   contains
      procedure :: poll
      procedure :: report
   end type monitor_t

   !> Passes on only an exception of its host's, so that a result can be completed after a time limit.
   type, extends(monitor_t), public :: patient_monitor_t
      class(monitor_t), pointer :: host => null()
   contains
      procedure :: poll => poll_patiently
   end type patient_monitor_t
contains
   !> Call in every loop that may run for 0.1 s. It costs one reading of the clock.
   recursive subroutine poll(self, status)
      class(monitor_t), intent(inout) :: self
      integer, intent(out) :: status

      status = self%verdict
   end subroutine poll

   !> Call once per iteration of an optimiser. It also polls.
   recursive subroutine report(self, iteration, cost, violation, status)
      class(monitor_t), intent(inout) :: self
      integer, intent(in) :: iteration
      real(wp), intent(in) :: cost, violation
      integer, intent(out) :: status

      associate (unused => [real(iteration, wp), cost, violation])
      end associate
      call self%poll(status)
   end subroutine report

   recursive subroutine poll_patiently(self, status)
      class(patient_monitor_t), intent(inout) :: self
      integer, intent(out) :: status

      call self%host%poll(status)
      if (status /= status_aborted) status = status_ok
   end subroutine poll_patiently
end module dynowrap_monitor
