!> The adjoint equations of many functionals at once, so that each Jacobian of the model serves them all.
module dynowrap_flow_adjoint_system
   use dynowrap_flow_history, only: history_t, leg_t
   use dynowrap_flow_motion, only: motion_t
   use dynowrap_kinds, only: wp, not_a_number
   use dynowrap_status, only: status_ok, status_not_finite, must_unwind
   use dynowrap_system, only: system_t
   implicit none (type, external)
   private

   !> The Jacobian is taken no nearer to a leg's start than this share of it: sqrt(x) has none where x sets out from 0.
   real(wp), parameter :: standoff = 1e-12_wp

   !> y holds `copies` adjoints, then for each column the integrals of dH/d(u, p, start, length) from t onwards.
   !> Columns past `copies` have no adjoint.
   type, extends(system_t), public :: adjoint_system_t
      type(motion_t), pointer :: motion => null()
      type(history_t), pointer :: history => null()
      type(leg_t) :: leg
      integer :: inputs = 0                 !! Integrals to a column.
      integer, allocatable :: integrand(:)  !! The one in each column's Hamiltonian, or 0.
      real(wp) :: t_linearised = not_a_number
      ! The nonzero derivatives of f, column after column.
      integer, allocatable, private :: last(:), row(:)
      real(wp), allocatable, private :: entries(:)
   contains
      procedure :: rhs, jacobian, enter_leg
   end type adjoint_system_t
contains
   subroutine enter_leg(self, leg)
      class(adjoint_system_t), intent(inout) :: self
      type(leg_t), intent(in) :: leg

      self%leg = leg
      self%t_linearised = not_a_number
      call self%motion%enter_leg(self%history%t(leg%first), self%history%t(leg%last))
   end subroutine enter_leg

   recursive subroutine move_to(self, t, status)
      class(adjoint_system_t), intent(inout) :: self
      real(wp), intent(in) :: t
      integer, intent(out) :: status
      real(wp) :: time

      status = status_ok
      if (t == self%t_linearised) return
      self%t_linearised = not_a_number
      associate (motion => self%motion, start => self%history%t(self%leg%first))
         time = motion%inside(max(t, start + standoff*(self%history%t(self%leg%last) - start)))
         call self%history%state_at(self%leg, time, motion%x)
         if (motion%problem%n_algebraic > 0) call motion%problem%settle(motion%stage, time, motion%x, status)
         if (status /= status_ok .and. .not. must_unwind(status)) status = status_not_finite
         if (status == status_ok) call motion%linearise_at(time, .false., status)
         if (status /= status_ok) return
         call gather(self, motion%matrix(:self%block, :self%block + self%inputs))
      end associate
      self%t_linearised = t
   end subroutine move_to

   pure subroutine gather(self, matrix)
      class(adjoint_system_t), intent(inout) :: self
      real(wp), intent(in) :: matrix(:, :)
      integer :: i, j, k

      if (.not. allocated(self%last)) then
         allocate (self%last(0:size(matrix, 2)), self%row(size(matrix)), self%entries(size(matrix)))
      end if
      k = 0
      self%last(0) = 0
      do j = 1, size(matrix, 2)
         do i = 1, size(matrix, 1)
            if (matrix(i, j) == 0) cycle
            k = k + 1
            self%row(k) = i
            self%entries(k) = matrix(i, j)
         end do
         self%last(j) = k
      end do
   end subroutine gather

   recursive subroutine rhs(self, t, y, f, status)
      class(adjoint_system_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:)
      real(wp), contiguous, intent(out) :: f(:)
      integer, intent(out) :: status
      real(wp) :: slope(self%block + self%inputs)  ! Of the Hamiltonian.
      integer :: column, j, k, adjoint, integrals

      call move_to(self, t, status)
      if (status /= status_ok) return
      associate (n => self%block)
         do column = 1, size(self%integrand)
            adjoint = (column - 1)*n
            integrals = self%copies*n + (column - 1)*self%inputs
            slope = 0
            if (self%integrand(column) /= 0) slope = self%motion%matrix(n + self%integrand(column), :size(slope))
            if (column <= self%copies) then
               do j = 1, size(slope)
                  do k = self%last(j - 1) + 1, self%last(j)
                     slope(j) = slope(j) + self%entries(k)*y(adjoint + self%row(k))
                  end do
               end do
               f(adjoint + 1:adjoint + n) = -slope(:n)
            end if
            f(integrals + 1:integrals + self%inputs) = -slope(n + 1:)
         end do
      end associate
   end subroutine rhs

   recursive subroutine jacobian(self, t, y, f, matrix, status)
      class(adjoint_system_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:), f(:)
      real(wp), contiguous, intent(out) :: matrix(:, :)
      integer, intent(out) :: status

      associate (unused => size(y) + size(f))
      end associate
      call move_to(self, t, status)
      if (status == status_ok) matrix = -transpose(self%motion%matrix(:self%block, :self%block))
   end subroutine jacobian
end module dynowrap_flow_adjoint_system
