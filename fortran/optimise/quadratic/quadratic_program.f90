!> Minimise g'd + d'LL'd/2 subject to a'd + c = 0 or >= 0 and bounds on d.
!>
!> With z = L'd + inverse(L) g this asks for the shortest feasible z, which is how both solvers see it. A normal is
!> transformed only when its constraint becomes active, so inactive constraints cost one product for each scan.
!> Constraints are numbered: the m general ones, then n lower bounds, then n upper bounds.
module dynowrap_quadratic_program
   use dynowrap_column_operations, only: add_multiple, dot, largest
   use dynowrap_kinds, only: wp
   use dynowrap_monitor, only: monitor_t
   use dynowrap_orthogonal_basis, only: orthogonal_basis_t
   use dynowrap_status, only: status_ok, status_infeasible, status_too_large
   implicit none (type, external)
   private

   !> Sines of the angle between a normal and the active ones: lost in rounding, and open to doubt.
   real(wp), parameter, public :: dependent = 1.0e-12_wp, nearly_dependent = 1.0e-5_wp

   type, public :: quadratic_program_t
      integer :: n = 0, m = 0, n_equalities = 0
      real(wp), allocatable :: factor(:, :)  !! L; only its lower triangle is read.
      real(wp), allocatable :: gradient(:), normals(:, :), values(:), lower(:), upper(:)
      real(wp), allocatable :: margins(:)    !! (m) Violations that may stay where constraints are degenerate.
      logical, allocatable :: ignored(:)     !! (m) Equalities to leave out.
      real(wp), allocatable :: step(:), multipliers(:)  !! The solution; one multiplier for each number.
      real(wp), allocatable, private :: lengths(:)
      real(wp), private :: free_length = 0
   contains
      procedure :: create
      procedure :: meet_equalities
      procedure :: transformed_normal
      procedure :: displacement
      procedure :: slack
      procedure :: most_violated
      procedure :: forgivable
      procedure :: most_changes
   end type quadratic_program_t
contains
   subroutine create(self, n, m, n_equalities, status)
      class(quadratic_program_t), intent(out) :: self
      integer, intent(in) :: n, m, n_equalities
      integer, intent(out) :: status

      self%n = n
      self%m = m
      self%n_equalities = n_equalities
      allocate (self%factor(n, n), self%gradient(n), self%normals(n, m), self%values(m), self%lower(n), &
                self%upper(n), self%margins(m), self%ignored(m), self%step(n), self%multipliers(m + 2*n), &
                self%lengths(m), stat=status)
      if (status /= 0) status = status_too_large
   end subroutine create

   !> Solve with the equalities alone, and leave their normals in the empty `basis`, padded with zeros to its rows.
   recursive subroutine meet_equalities(self, basis, monitor, status)
      class(quadratic_program_t), intent(inout) :: self
      type(orthogonal_basis_t), intent(inout) :: basis
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp) :: column(basis%rows), outside(basis%rows), inside(self%n), weights(self%n)
      integer :: i, k, pass

      self%lengths = [(sqrt(dot(self%n, self%normals(:, i), self%normals(:, i))), i=1, self%m)]
      self%multipliers = 0
      self%step = -self%displacement(forward_solve(self, self%gradient))
      self%free_length = largest(self%step)
      column = 0
      do i = 1, self%n_equalities
         if (self%ignored(i) .or. basis%count == self%n) cycle
         column(:self%n) = self%transformed_normal(i)
         call basis%split(column, inside, outside)
         if (norm2(outside) > dependent*norm2(column)) call basis%append(i, inside, outside)
         call monitor%poll(status)
         if (status /= status_ok) return
      end do
      associate (active => basis%labels(:basis%count))
         do pass = 1, min(2, basis%count)
            call basis%shortest([(-self%slack(active(k)), k=1, basis%count)], column, weights)
            self%step = self%step + self%displacement(column(:self%n))
            self%multipliers(active) = self%multipliers(active) + weights(:basis%count)
         end do
         status = status_ok
         do i = 1, self%n_equalities
            if (self%ignored(i) .or. any(active == i)) cycle
            if (.not. self%forgivable(i)) status = status_infeasible
         end do
      end associate
   end subroutine meet_equalities

   function forward_solve(self, vector) result(solution)
      type(quadratic_program_t), intent(in) :: self
      real(wp), intent(in) :: vector(:)
      real(wp) :: solution(self%n)
      integer :: j

      solution = vector
      do j = 1, self%n
         if (solution(j) == 0) cycle
         solution(j) = solution(j)/self%factor(j, j)
         call add_multiple(self%n - j, -solution(j), self%factor(j + 1:, j), solution(j + 1:))
      end do
   end function forward_solve

   function transformed_normal(self, i) result(column)
      class(quadratic_program_t), intent(in) :: self
      integer, intent(in) :: i
      real(wp) :: column(self%n)

      if (i <= self%m) then
         column = self%normals(:, i)
      else
         column = 0
         column(mod(i - self%m - 1, self%n) + 1) = merge(1, -1, i <= self%m + self%n)
      end if
      column = forward_solve(self, column)
   end function transformed_normal

   !> The change of d for a change of z.
   function displacement(self, change) result(move)
      class(quadratic_program_t), intent(in) :: self
      real(wp), intent(in) :: change(:)
      real(wp) :: move(self%n)
      integer :: j

      do j = self%n, 1, -1
         move(j) = (change(j) - dot(self%n - j, self%factor(j + 1:, j), move(j + 1:)))/self%factor(j, j)
      end do
   end function displacement

   !> The value of constraint i at `step`.
   pure real(wp) function slack(self, i)
      class(quadratic_program_t), intent(in) :: self
      integer, intent(in) :: i

      if (i <= self%m) then
         slack = self%values(i) + dot(self%n, self%normals(:, i), self%step)
      else if (i <= self%m + self%n) then
         slack = self%step(i - self%m) - self%lower(i - self%m)
      else
         slack = self%upper(i - self%m - self%n) - self%step(i - self%m - self%n)
      end if
   end function slack

   !> The inequality furthest from `step` among those violated beyond rounding, or 0.
   pure integer function most_violated(self, basis, passed_over) result(worst)
      class(quadratic_program_t), intent(in) :: self
      type(orthogonal_basis_t), intent(in) :: basis  !! The active constraints.
      logical, intent(in) :: passed_over(:)
      logical :: skip(size(passed_over))
      real(wp) :: distance, furthest
      integer :: i

      skip = passed_over
      skip(basis%labels(:basis%count)) = .true.
      worst = 0
      furthest = 0
      do i = self%n_equalities + 1, size(skip)
         if (skip(i)) cycle
         distance = -self%slack(i)
         if (distance <= 0) cycle
         if (i <= self%m) then
            if (distance <= 8*epsilon(1.0_wp)*sum(abs(self%normals(:, i)*self%step))) cycle
            distance = distance/max(self%lengths(i), tiny(1.0_wp))
         end if
         if (distance <= furthest) cycle
         furthest = distance
         worst = i
      end do
   end function most_violated

   !> Whether constraint i, whose normal depends on the active ones, is off by no more than their errors explain.
   pure logical function forgivable(self, i)
      class(quadratic_program_t), intent(in) :: self
      integer, intent(in) :: i
      real(wp) :: allowed

      allowed = 1.0e-6_wp*largest(self%step) + 100*epsilon(1.0_wp)*self%free_length
      if (i <= self%m) allowed = allowed*self%lengths(i) + self%margins(i)
      forgivable = abs(self%slack(i)) <= allowed
   end function forgivable

   !> More changes of the active set than this mean that rounding makes it cycle.
   pure integer function most_changes(self)
      class(quadratic_program_t), intent(in) :: self

      most_changes = 50 + 10*self%n + 3*min(self%m, 10*self%n)
   end function most_changes
end module dynowrap_quadratic_program
