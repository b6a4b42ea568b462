!> A nonlinear program some of whose gradients come from differences. No difference step leaves the bounds.
!>
!> Differences are forward ones until the optimiser stalls or the unknowns are tiny; then they are of second order.
module dynowrap_difference_program
   use dynowrap_column_operations, only: largest
   use dynowrap_kinds, only: wp
   use dynowrap_monitor, only: monitor_t
   use dynowrap_nonlinear_program, only: nonlinear_program_t
   use dynowrap_status, only: status_ok, must_unwind
   implicit none (type, external)
   private

   real(wp), parameter :: tiny_unknowns = 1.0e-3_wp

   !> Its outputs are the cost, then the constraints.
   type, abstract, extends(nonlinear_program_t), public :: difference_program_t
      logical, allocatable :: differenced(:)  !! For each output.
      logical :: central = .false.
      real(wp) :: noise = 0                   !! Relative error of the outputs.
      real(wp), allocatable :: absolute_steps(:), relative_steps(:)  !! For each unknown; 0 leaves the choice open.
      class(monitor_t), pointer :: monitor => null()
      real(wp), allocatable :: outputs(:)     !! At the latest point.
      real(wp) :: extent = 0                  !! The largest unknown so far.
      real(wp) :: stretch = 1                 !! Of the steps.
      logical :: cost_responds = .false.      !! Whether a step has changed it by more than rounding.
      logical :: at_start = .true.
   contains
      procedure(evaluate_interface), deferred :: evaluate
      procedure(known_gradients_interface), deferred :: known_gradients
      procedure :: values
      procedure :: gradients
      procedure :: sharpen_gradients
   end type difference_program_t

   abstract interface
      recursive subroutine evaluate_interface(self, x, only_differenced, y, status)
         import :: difference_program_t, wp
         implicit none (type, external)
         class(difference_program_t), intent(inout) :: self
         real(wp), intent(in) :: x(:)
         logical, intent(in) :: only_differenced  !! If so, the other outputs may be set to zero.
         real(wp), intent(out) :: y(:)
         integer, intent(out) :: status
      end subroutine evaluate_interface

      !> As `gradients`, with any finite numbers for the differenced outputs.
      recursive subroutine known_gradients_interface(self, x, gradient, normals, status)
         import :: difference_program_t, wp
         implicit none (type, external)
         class(difference_program_t), intent(inout) :: self
         real(wp), intent(in) :: x(:)
         real(wp), intent(out) :: gradient(:), normals(:, :)
         integer, intent(out) :: status
      end subroutine known_gradients_interface
   end interface
contains
   recursive subroutine values(self, x, cost, constraints, status)
      class(difference_program_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: cost, constraints(:)
      integer, intent(out) :: status
      real(wp) :: y(size(self%differenced))

      y = 0
      call self%evaluate(x, .false., y, status)
      self%outputs = y
      cost = y(1)
      constraints = y(2:)
   end subroutine values

   subroutine sharpen_gradients(self, changed)
      class(difference_program_t), intent(inout) :: self
      logical, intent(out) :: changed

      changed = any(self%differenced) .and. .not. self%central
      self%central = .true.
   end subroutine sharpen_gradients

   recursive subroutine gradients(self, x, gradient, normals, status)
      class(difference_program_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: gradient(:), normals(:, :)
      integer, intent(out) :: status

      status = status_ok
      if (.not. all(self%differenced)) call self%known_gradients(x, gradient, normals, status)
      if (.not. any(self%differenced)) return
      self%extent = max(self%extent, largest(x))
      call fill(self, x, gradient, normals, status)
      if (self%at_start .and. self%differenced(1) .and. .not. self%cost_responds) then
         ! A cost in single precision, or of huge unknowns, would look stationary. Longer steps tell.
         self%stretch = 1.0e4_wp
         call fill(self, x, gradient, normals, status)
         self%central = self%central .or. self%cost_responds
         self%stretch = merge(30, 1, self%cost_responds)
         call fill(self, x, gradient, normals, status)
      end if
      self%at_start = .false.
   end subroutine gradients

   recursive subroutine fill(self, x, gradient, normals, status)
      class(difference_program_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(inout) :: gradient(:), normals(:, :)
      integer, intent(inout) :: status
      real(wp) :: slopes(size(self%outputs))
      integer :: j

      do j = 1, size(x)
         if (status == status_ok) call self%monitor%poll(status)
         if (status == status_ok) call partial_derivatives(self, x, j, slopes, status)
         if (status /= status_ok) return
         if (self%differenced(1)) gradient(j) = slopes(1)
         where (self%differenced(2:)) normals(j, :) = slopes(2:)
      end do
   end subroutine fill

   !> Tiny unknowns get tiny steps, but they may also be a guess near zero; then those steps are lost in rounding.
   recursive subroutine partial_derivatives(self, x, j, slopes, status)
      class(difference_program_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      integer, intent(in) :: j
      real(wp), intent(out) :: slopes(:)
      integer, intent(out) :: status
      real(wp) :: precision, step, fine_step, fine(size(slopes))
      logical :: tiny_data

      precision = max(epsilon(step), self%noise)
      tiny_data = self%extent > 0 .and. self%extent < tiny_unknowns
      step = merge(precision**(1.0_wp/3), sqrt(precision), self%central .or. tiny_data)
      fine_step = step*self%extent
      step = step*self%stretch
      if (self%relative_steps(j) > 0) step = self%relative_steps(j)
      step = step*max(abs(x(j)), min(1.0_wp, self%upper(j) - self%lower(j)))
      if (x(j) + self%absolute_steps(j) /= x(j)) step = self%absolute_steps(j)
      call difference(self, x, j, step, self%central .or. tiny_data, slopes, status)
      if (.not. tiny_data .or. must_unwind(status) .or. self%absolute_steps(j) + self%relative_steps(j) > 0) return
      if (status /= status_ok) slopes = 0
      call difference(self, x, j, fine_step, .true., fine, status)
      if (status /= status_ok) return
      where (abs(fine - slopes)*fine_step > 100*precision*abs(self%outputs) .and. fine /= 0) slopes = fine
   end subroutine partial_derivatives

   !> The slope of the line or parabola through x and one or two neighbours that lie in the bounds and the domain.
   recursive subroutine difference(self, x, j, step, second_order, slopes, status)
      class(difference_program_t), intent(inout) :: self
      real(wp), intent(in) :: x(:), step
      integer, intent(in) :: j
      logical, intent(in) :: second_order
      real(wp), intent(out) :: slopes(:)
      integer, intent(out) :: status
      real(wp) :: moved(size(x)), y(size(slopes)), candidates(4), offsets(2), h
      integer :: k, found

      h = min(step, max(self%upper(j) - x(j), x(j) - self%lower(j))/2)
      candidates = x(j) + [h, -h, 2*h, -2*h]
      moved = x
      slopes = 0
      found = 0
      status = status_ok
      do k = 1, size(candidates)
         if (candidates(k) > self%upper(j) .or. candidates(k) < self%lower(j) .or. candidates(k) == x(j)) cycle
         if (found == 1 .and. candidates(k) - x(j) == offsets(1)) cycle
         moved(j) = candidates(k)
         call self%evaluate(moved, .true., y, status)
         if (must_unwind(status)) return
         if (status /= status_ok) cycle
         found = found + 1
         if (abs(y(1) - self%outputs(1)) > 4*epsilon(h)*abs(y(1))) self%cost_responds = .true.
         offsets(found) = moved(j) - x(j)
         y = (y - self%outputs)/offsets(found)
         if (found == 2) y = (offsets(2)*slopes - offsets(1)*y)/(offsets(2) - offsets(1))
         slopes = y
         if (found == 2 .or. .not. second_order) exit
      end do
      if (found > 0) status = status_ok
   end subroutine difference
end module dynowrap_difference_program
